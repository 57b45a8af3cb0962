import shutil

from controller.agent.reserve import SLICES, Reserve


def test_room_is_given_up_in_slices_and_taken_back_only_when_there_is_some(tmp_path, monkeypatch):
    disk = shutil.disk_usage(tmp_path)._replace(total=160_000, free=100_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: disk)
    ballast = tmp_path / "reserve"
    reserve = Reserve([tmp_path])
    reserve.refill()
    assert (reserve.full, ballast.stat().st_size) == (False, 8000)

    assert [reserve.release_some() for _ in range(SLICES + 1)] == [True] * SLICES + [False]
    disk = disk._replace(free=8000)
    reserve.refill()
    assert (reserve.full, ballast.stat().st_size) == (True, 0)

    disk = disk._replace(free=9000)
    reserve.refill()
    assert (reserve.full, ballast.stat().st_size) == (False, 8000)
