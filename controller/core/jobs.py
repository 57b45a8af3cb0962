"""How far a site's drain or import has come, and how fast it goes. `status` shows both.

Each partition counts its own objects, and commits the counts with them, so a restart loses nothing. No
decision depends on them.
"""

from collections.abc import Collection

from controller.core.state import Job, ObjectRecord, PartitionRecord

SAMPLE_SECONDS = 5.0
MAX_SAMPLES = 12  # so the speed is that of the last minute
# An import that has caught up with its events may not be over, so its count is kept for this long.
LINGER_SECONDS = 60.0


def note_import(progress: PartitionRecord, record: ObjectRecord, site: str, wall: float) -> None:
    """Count an imported copy, if the site has yet to confirm it."""
    if site in record.importing or not _awaits_answer(record, site):
        return
    record.importing += (site,)
    job = progress.imports.get(site)
    if job is None:
        job = progress.imports[site] = Job(wall)
    job.left += 1
    job.grew_at = wall


def settle_imports(progress: PartitionRecord, record: ObjectRecord) -> None:
    """An imported copy is done with the site's first answer, or when a later change has replaced it."""
    awaited = tuple(site for site in record.importing if _awaits_answer(record, site))
    for site in record.importing:
        if site not in awaited and (job := progress.imports.get(site)) is not None:
            job.left -= 1
            job.done += 1
    record.importing = awaited


def _awaits_answer(record: ObjectRecord, site: str) -> bool:
    holding = record.holdings.get(site)
    return holding is not None and holding.state == "claimed" and holding.old is None and not holding.failures


def follow_jobs(progress: PartitionRecord, drained: Collection[str], wall: float) -> None:
    """Call once in each step, after the objects are saved."""
    progress.drains = {site: progress.drains.get(site) or Job(wall) for site in drained}
    for site, job in progress.drains.items():
        left = progress.holdings.get(site, 0)
        job.done += max(0, job.left - left)
        job.left = left
        _sample(job, wall)
    for site, job in list(progress.imports.items()):
        if not job.left and wall - job.grew_at > LINGER_SECONDS:
            del progress.imports[site]
        else:
            _sample(job, wall)


def _sample(job: Job, wall: float) -> None:
    if not job.left:
        return
    if not job.done:  # the wait for the first answers says nothing of the speed
        job.samples = [(wall, 0)]
    elif not job.samples or wall - job.samples[-1][0] >= SAMPLE_SECONDS:
        job.samples = [*job.samples[1 - MAX_SAMPLES :], (wall, job.done)]


def speed(job: Job, wall: float) -> float:
    """Objects a second of late. It is 0 if no controller has looked for a whole minute."""
    recent = [sample for sample in job.samples if 0 < wall - sample[0] <= (MAX_SAMPLES + 1) * SAMPLE_SECONDS]
    if not recent:
        return 0.0
    since, done_then = recent[0]
    return (job.done - done_then) / (wall - since)
