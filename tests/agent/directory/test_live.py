"""One namespace over real agents, brokers and a controller, as S3 clients and the endpoint's see it."""

import hashlib
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from botocore.exceptions import ClientError

from controller.agent.directory.claims import deciding_site
from tests.agent.stand_in import bucket_keys
from tests.mistakes.installation import AUTHORIZED, assert_becomes
from tests.s3.clients import KEY, client, keys_in, read, refused, upload_parts
from tests.servers.process import HOST, ROOT, free_port
from tests.system.deployment import event, http

BUCKET = "media"


def turn_on_s3(live):
    """Returns a client for each site."""
    urls = {site: f"http://{HOST}:{free_port()}" for site in live.sites}
    live.configure(s3=KEY | {"bucket": BUCKET}, **{f"sites.{s}": {"s3_url": url} for s, url in urls.items()})
    return {site: client(url) for site, url in urls.items()}


def described(s3, key):
    try:
        head = s3.head_object(Bucket=BUCKET, Key=key)
    except ClientError as error:
        return error.response["ResponseMetadata"]["HTTPStatusCode"]
    return {name: head.get(name) for name in ("ETag", "LastModified", "CacheControl", "Metadata")}


def etag(content):
    return f'"{hashlib.md5(content).hexdigest()}"'


def status_of(call, **arguments):
    try:
        answer = call(Bucket=BUCKET, **arguments)
    except ClientError as error:
        answer = error.response
    return answer["ResponseMetadata"]["HTTPStatusCode"]


def test_no_old_copy_is_served_with_the_controller_stopped_or_after_a_site_was_away(install):
    live = install()
    s3 = turn_on_s3(live)
    live.start()
    for name in ("x", "gone"):
        live.write("a", name, b"first")
        live.copy_to("b", name)
    live.stop_controller()

    def assert_everywhere(content):
        for site in "bac":
            assert live.read(site, "x") == read(s3[site], BUCKET, "x") == content, site
            assert (live.read(site, "gone"), keys_in(s3[site], BUCKET)) == (None, ["x"]), site

    live.write("c", "x", b"second")
    live.delete("c", "gone")
    assert_everywhere(b"second")

    live.agents["b"].send_signal(signal.SIGSTOP)
    live.write("a", "x", b"while b stood still")
    live.agents["b"].send_signal(signal.SIGCONT)
    assert_everywhere(b"while b stood still")

    live.agents.pop("b").kill()
    live.write("a", "x", b"while b was down")
    live.start_agent("b")
    assert_everywhere(b"while b was down")

    before = described(s3["a"], "x")
    live.wait_for_outbox("a")
    live.stop_agent("a")
    for path in (live.folder / "a/.dynrep").glob("agent.db*"):
        path.unlink()
    live.start_agent("a")
    assert_everywhere(b"while b was down")
    assert described(s3["a"], "x") == before
    assert live.files()["b", "x"] == live.files()["b", "gone"] == b"first"
    assert not any("Traceback" in agent.output() for agent in live.agents.values())


def test_one_of_the_racing_writers_wins_and_none_while_the_deciding_site_is_down(install):
    live = install()
    s3 = turn_on_s3(live)
    live.start()

    def race(key, **condition):
        def write(number):
            return status_of(
                s3["abc"[number % 3]].put_object, Key=key, Body=f"{condition} {number}", **condition
            )

        with ThreadPoolExecutor(9) as threads:
            statuses = list(threads.map(write, range(9)))
        assert sorted(statuses) == [200] + [412] * 8
        winner = f"{condition} {statuses.index(200)}".encode()
        assert {read(one, BUCKET, key) for one in s3.values()} == {winner}
        return winner

    keys = {deciding_site(f"k{number}", live.sites): f"k{number}" for number in range(30)}
    winners = {site: race(key, IfMatch=etag(race(key, IfNoneMatch="*"))) for site, key in keys.items()}

    def put_if(site, key, condition):
        return http(f"{live.url(site)}/objects/{key}", "PUT", b"last", AUTHORIZED | condition)[0]

    current = {site: {"If-Match": f'"{hashlib.sha256(won).hexdigest()}"'} for site, won in winners.items()}
    live.agents.pop("c").kill()
    assert put_if("a", keys["b"], {"If-None-Match": "*"}) == 412
    assert [put_if("a", keys["b"], current["b"]) for _ in range(2)] == [200, 412]
    assert put_if("a", keys["c"], current["c"]) == 503
    with refused(503, "ServiceUnavailable"):
        s3["b"].put_object(Bucket=BUCKET, Key=keys["c"], Body=b"", IfNoneMatch="*")
    live.start_agent("c")
    assert put_if("a", keys["c"], current["c"]) == 200


@pytest.mark.parametrize("has_released_past", [False, True])
def test_what_no_agent_wrote_joins_and_keeps_its_description_as_it_moves(
    install, s3, request, has_released_past
):
    live = install(top={"trash_seconds": 600} if not has_released_past else {})
    origin = client(s3.endpoint, {"access_key_id": s3.access_key, "secret_access_key": s3.secret_key})
    bucket = s3.create_bucket()
    keys = bucket_keys(s3, live.folder / "a-state", bucket)
    live.configure(**{"sites.a": {key: str(value) for key, value in keys.items()}})
    options = {"CacheControl": "no-store", "Metadata": {"owner": "ana"}}
    origin.complete_multipart_upload(**upload_parts(origin, bucket, "parts", [b"in one part"], **options))
    stored = origin.head_object(Bucket=bucket, Key="parts")
    expected = {name: stored[name] for name in ("ETag", "LastModified", "CacheControl", "Metadata")}
    assert expected["ETag"].endswith('-1"')

    if has_released_past:
        live.use_code(request.getfixturevalue("released"))
    else:
        sites = turn_on_s3(live)
    live.start()
    live.succeed("import", "--site", "a")
    live.put("b", "announced", b"by an event")
    live.send(event("announced", "b", 11, "write"))
    live.wait_for_copies(a=1, b=1)
    live.copy_to("b", "parts")
    if has_released_past:
        live.stop()
        live.use_code(ROOT)
        sites = turn_on_s3(live)
        live.start()

    for one in sites.values():
        assert_becomes(lambda one=one: described(one, "parts"), expected)
        assert_becomes(lambda one=one: keys_in(one, BUCKET), ["announced", "parts"])
        assert described(one, "announced")["ETag"] == etag(b"by an event")

    live.succeed("drain", "a")
    live.succeed("drain", "b")

    def places():
        assert keys_in(sites["a"], BUCKET) == ["announced", "parts"]
        return sorted(live.files()), keys_in(origin, bucket, Prefix="parts")

    assert_becomes(places, ([("c", "announced"), ("c", "parts")], []))
    assert described(sites["a"], "parts") == expected

    live.send(event("parts", "c", 0, "delete"))
    assert_becomes(lambda: described(sites["a"], "parts"), 404)
    if not has_released_past:
        assert_becomes(lambda: ("c", "parts") in live.files(), False)
        live.succeed("undelete", "parts")
        assert described(sites["b"], "parts") | {"LastModified": None} == expected | {"LastModified": None}
