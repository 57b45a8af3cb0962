"""The process's limit on open files."""

import contextlib
import resource

WANTED = 16_384


def allow_many_open_files() -> None:
    """Many systems begin at 1,024 or fewer, and let a process raise that. Small commands run in hundreds."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    allowed = WANTED if hard == resource.RLIM_INFINITY else min(WANTED, hard)
    if soft != resource.RLIM_INFINITY and soft < allowed:
        with contextlib.suppress(OSError, ValueError):  # macOS has a further limit of its own
            resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
