"""Sizes in logs that give only the bytes of each request."""

import pytest

from controller.sources.files.tally import Tally
from tests.sources.files.reading import load_text
from tests.sources.samples import cloudtrail_line, combined_line, minio_audit_line

MIB = 1 << 20


def sizes(lines, **options):
    tally = Tally()
    events = load_text("\n".join(lines), tally, {"default_site": "us"}, **options)
    return [(event.size, event.sent) for event in events], tally.guessed_sizes


@pytest.mark.parametrize("memory_bytes", [1, MIB])
def test_a_range_gets_its_size_from_a_later_whole_read(memory_bytes):
    lines = [
        combined_line(result="206 100"),
        combined_line(result="200 50"),
        combined_line(result="200 9000"),
    ]
    assert sizes(lines, memory_bytes=memory_bytes) == ([(9000, 100), (9000, 50), (9000, None)], 0)


def test_the_parts_of_one_download_add_up_but_not_those_of_two():
    part = combined_line(result=f"206 {8 * MIB}")
    lines = [part] * 3 + [part.replace("10.1.2.3", "10.9.9.9"), part.replace("13:00", "14:00")]
    assert sizes(lines) == ([(24 * MIB, 8 * MIB)] * 5, 5)


def test_a_slow_download_adds_up_too_but_ranges_of_many_sizes_only_for_a_minute():
    def each_minute(counts):
        lines = [combined_line(result=f"206 {count * MIB}") for count in counts]
        events, _ = sizes([line.replace("13:00", f"13:{minute:02}") for minute, line in enumerate(lines)])
        return {size for size, _ in events}

    assert each_minute([8, 8, 8, 8, 3]) == {35 * MIB}
    assert each_minute([8, 7, 6, 5, 4]) == {15 * MIB}


def test_cloudtrail_does_not_mark_the_parts_of_a_download():
    lines = [cloudtrail_line(extra={"bytesTransferredOut": count}) for count in (8 * MIB, 8 * MIB, 77)]
    assert sizes(lines) == ([(16 * MIB, 8 * MIB), (16 * MIB, 8 * MIB), (16 * MIB, 77)], 3)


def test_an_upload_is_as_large_as_its_parts_and_each_version_has_its_own_size():
    lines = [
        minio_audit_line("PutObjectPart", {"rx": 700}),
        minio_audit_line("PutObjectPart", {"rx": 200}),
        minio_audit_line("CompleteMultipartUpload", {"rx": 349}),
        minio_audit_line(call={"statusCode": 206, "tx": 5}),
        minio_audit_line("PutObject", {"rx": 60}),
        minio_audit_line(call={"statusCode": 206, "tx": 5}),
    ]
    assert sizes(lines) == ([(900, None), (900, 5), (60, None), (60, 5)], 2)
