"""The process that `supervise` starts. It ends when its standard input does, as when its parent dies."""

import os
import signal
import sys
import threading
import time
from pathlib import Path

NICENESS = 10
GRACE_SECONDS = 5.0


def _end_with_parent() -> None:
    while os.read(0, 1024):
        pass
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(GRACE_SECONDS)
    os._exit(1)


def main() -> None:
    # Before the imports, which are slow, and before any thread: on Linux each has its own niceness.
    os.nice(NICENESS)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    from controller.audit.daemon import collect_garbage_rarely, run_audit
    from controller.config.load import load_config
    from controller.errors import DynrepError
    from controller.process.lifetime import run_until_signal
    from controller.process.logs import start_logging

    try:
        config = load_config(Path(sys.argv[1]))
        start_logging(config.log)
        collect_garbage_rarely()
        run_until_signal(run_audit(config, serve=False))
    except DynrepError as error:
        print(f"dynrep audit: {error}", file=sys.stderr)
        sys.exit(error.exit_status)


if __name__ == "__main__":
    main()
