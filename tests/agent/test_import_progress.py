"""What `dynrep import` shows as it runs."""

import asyncio

from controller.agent import import_progress
from controller.agent.import_progress import count_objects, progress_text, show_progress
from controller.config import load_config
from tests.agent.stand_in import bucket_keys, write_config


def site_of(tmp_path, keys):
    return load_config(write_config(tmp_path / "c.toml", {"a": keys}), {}).sites["a"]


def test_the_estimate_follows_from_the_speed_so_far():
    assert progress_text(250, 1000, 60) == "import: 250 of 1,000 objects (25%), about 3 minutes left"
    assert progress_text(0, 1000, 60) == "import: 0 of 1,000 objects (0%)"
    assert progress_text(250, None, 60) == progress_text(250, 200, 60) == "import: 250 objects so far"


async def test_a_bucket_is_counted_within_its_prefix(s3, tmp_path):
    bucket = s3.create_bucket()
    for key in ["data/in/1", "data/in/2", "data/out", "data/.dynrep/site.json", "elsewhere"]:
        s3.store(bucket).put(key, b"x")
    site = site_of(tmp_path, bucket_keys(s3, tmp_path, bucket, "data"))
    assert [await count_objects("a", site, prefix) for prefix in ("", "in")] == [3, 2]


async def test_a_folder_is_counted_and_its_progress_goes_to_standard_error(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(import_progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(import_progress, "LINE_SECONDS", 0.01)
    (tmp_path / "a").mkdir()
    for name in "wxyz":
        (tmp_path / "a" / name).write_bytes(b"x")
    showing = asyncio.create_task(show_progress("a", site_of(tmp_path, {"store": "a"}), "", lambda: 1))
    async with asyncio.timeout(60):
        while "1 of 4 objects (25%), about" not in capsys.readouterr().err:
            await asyncio.sleep(0.01)
    showing.cancel()
    await asyncio.wait([showing])
    assert not capsys.readouterr().out
