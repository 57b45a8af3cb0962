import pytest

from benchmarks.measured import Measured


def test_peak_memory_is_the_childs_own():
    ballast = b"x" * (200 * 2**20)
    small = Measured("-c", "print('done')").finish()
    large = Measured("-c", f"b'x' * {len(ballast)}").finish()
    assert small.output == "done\n"
    assert small.peak_mib < 100 < large.peak_mib


def test_a_failed_process_gives_no_figures():
    with pytest.raises(RuntimeError, match="no such topic"):
        Measured("-c", "raise SystemExit('no such topic')").finish()
