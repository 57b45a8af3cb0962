"""Placement rules on real servers, as clients and operators meet them."""

import json
import shutil

from tests.s3.clients import PART_BYTES, client, read, refused, upload_of, upload_parts
from tests.s3.sites import turn_on_s3, wait_for_s3
from tests.servers.process import wait_until
from tests.system.deployment import CLIENT_TOKEN, content, event, http, scrape

BUCKET = "media"
NEVER_MOVES = {"transfer": 10**6}


def holders(live, name):
    return {site for site, other in live.files() if other == name}


def test_two_copies_outlast_a_site_and_a_write_that_cannot_have_two_is_refused(deploy):
    live = deploy(top={"min_copies": 2, "policy": "home"}, prices=NEVER_MOVES, run={"heal_after_seconds": 1})
    urls = turn_on_s3(live, bucket=BUCKET)
    agents = live.start_agents()
    controller = live.start_controller()
    wait_for_s3(urls)
    at = {site: client(url) for site, url in urls.items()}
    for name in ("kept", "empty"):
        at["b"].put_object(Bucket=BUCKET, Key=name, Body=b"old", Metadata={"m": "old"})
    at["b"].put_object(Bucket=BUCKET, Key="empty", Body=b"")
    at["b"].put_object(Bucket=BUCKET, Key="kept", Body=b"bytes", Metadata={"m": "new"})
    agents["b"].kill()
    assert holders(live, "kept") == {"a", "b"}
    shutil.rmtree(live.folder / "b")

    for site in "ac":
        answer = at[site].get_object(Bucket=BUCKET, Key="kept")
        assert (answer["Body"].read(), answer["Metadata"]) == (b"bytes", {"m": "new"})
    live.wait_for_files({(s, n): data for s in "ac" for n, data in (("kept", b"bytes"), ("empty", b""))})
    assert "its copies do not count" in live.command("status").stdout
    live.json("drain", "b", "--lost")
    refusal = live.command("drain", "c")
    assert (refusal.returncode, "needs copies at 2 of a, b, c" in refusal.stderr) == (2, True)

    agents["c"].kill()
    with refused(503, "ServiceUnavailable"):
        at["a"].put_object(Bucket=BUCKET, Key="kept", Body=b"alone")
    assert read(at["a"], BUCKET, "kept") == b"bytes"
    assert list((live.folder / "a/.dynrep/dynrep-writes").iterdir()) == []
    wait_until(lambda: live.status()["rule_breaches"]["min_copies"] == 2, "the shortage to show")
    assert scrape(controller.port)["dynrep_rule_breaches", "min_copies"] == 2
    assert "It breaks that rule: fewer copies than min_copies" in live.command("explain", "kept").stdout


def test_bytes_never_rest_at_a_site_that_is_not_allowed(deploy):
    rules = [{"prefix": "eu/", "sites": ["b", "c"], "min_copies": 2}]
    live = deploy(top={"rules": rules, "trash_seconds": 60}, agent={"client_token": CLIENT_TOKEN})
    urls = turn_on_s3(live, bucket=BUCKET)
    for site in "bc":  # the allowed sites serve no S3 client themselves
        del live.sections[f"sites.{site}"]["s3_url"]
    live.configure()
    live.start_agents()
    live.start_controller()
    wait_for_s3({"a": urls["a"]})
    s3 = client(urls["a"])
    secret = b"for the eu only"
    large = secret * (PART_BYTES // 10)

    def check_none_at_a():
        paths = [path for path in (live.folder / "a").rglob("*") if path.is_file()]
        assert [path for path in paths if secret in path.read_bytes()] == []

    put = s3.put_object(Bucket=BUCKET, Key="eu/small", Body=secret, ChecksumAlgorithm="SHA256")
    head = s3.head_object(Bucket=BUCKET, Key="eu/small", ChecksumMode="ENABLED")
    assert (head["ETag"], head["ChecksumSHA256"]) == (put["ETag"], put["ChecksumSHA256"])
    with refused(412, "PreconditionFailed"):
        s3.put_object(Bucket=BUCKET, Key="eu/small", Body=secret, IfNoneMatch="*")
    with refused(400, "BadDigest"):
        s3.put_object(Bucket=BUCKET, Key="eu/bad", Body=large, ContentMD5="A" * 22 + "==")
    s3.copy_object(Bucket=BUCKET, Key="eu/copy", CopySource=f"{BUCKET}/eu/small")
    token = {"Authorization": f"Bearer {CLIENT_TOKEN}"}
    assert http(f"{live.url('a')}/objects/eu/plain", "PUT", secret, token)[0] == 200

    completion = upload_parts(s3, BUCKET, "eu/large", [large, secret], ContentType="text/plain")
    assert [part["Size"] for part in s3.list_parts(**upload_of(completion))["Parts"]] == [
        len(large),
        len(secret),
    ]
    check_none_at_a()
    for _ in range(2):  # as a client does that missed the answer
        assert s3.complete_multipart_upload(**completion)["ETag"].endswith('-2"')
    aborted = upload_of(upload_parts(s3, BUCKET, "eu/aborted", [secret]))
    s3.abort_multipart_upload(**aborted)
    with refused(404, "NoSuchUpload"):
        s3.upload_part(**aborted, PartNumber=2, Body=secret)

    stored = {"eu/small": secret, "eu/copy": secret, "eu/plain": secret, "eu/large": large + secret}
    for name, data in stored.items():
        assert read(s3, BUCKET, name) == data
        check_none_at_a()
    assert live.files() == {(site, name): data for site in "bc" for name, data in stored.items()}
    s3.delete_object(Bucket=BUCKET, Key="eu/small")
    wait_until(lambda: not holders(live, "eu/small"), "the delete")
    check_none_at_a()
    assert live.command("undelete", "eu/small").returncode == 0
    assert holders(live, "eu/small") == {"b", "c"}
    wait_until(lambda: live.status()["sites"]["b"]["confirmed"]["transfer"] > 2 * len(large), "the bill")


def test_new_rules_move_old_objects_and_a_failed_verify_is_made_good(deploy):
    live = deploy(top={"policy": "home"}, prices=NEVER_MOVES, agent={"repair_after_seconds": 0})
    live.start_agents()
    controller = live.start_controller()
    objects = live.seed("a", 3)
    controller.stop()
    live.json("pause", "--drops", "--reason", "to look first")
    live.configure(top={"rules": [{"prefix": "o", "sites": ["b", "c"], "pin": ["c"], "min_copies": 2}]})
    before = json.loads(live.command("verify", "--json").stdout)["rule_breaches"]
    assert {kind: found["count"] for kind, found in before.items()} == {"min_copies": 3, "sites": 3, "pin": 3}

    live.start_controller()
    live.wait_for_files({(site, name): data for site in "abc" for name, data in objects.items()})
    wait_until(lambda: live.status()["rule_breaches"]["min_copies"] == 0, "the copies to be confirmed")
    assert "3 with bytes at a site that is not allowed" in live.command("status").stdout
    live.json("resume")
    placed = {(site, name): data for site in "bc" for name, data in objects.items()}
    live.wait_for_files(placed)

    live.put("b", "o1", content("rot", 10))
    assert live.json("verify", "--repair")["rule_breaches"]["min_copies"]["objects"] == ["o1"]
    assert live.files() == placed
    live.put("a", "outside", b"written")
    assert json.loads(live.command("verify", "--json").stdout)["rule_breaches"]["sites"]["objects"] == [
        "outside"
    ]
    live.send(event("outside", "a", 7, "write"))
    live.wait_for_files(placed | {(site, "outside"): b"written" for site in "bc"})
    wait_until(lambda: live.status()["rule_breaches"]["objects"] == 0, "no breach to be left")


def test_a_dead_disk_under_a_live_agent_is_healed_and_an_agent_with_other_rules_is_named(deploy):
    live = deploy(top={"policy": "home"}, prices=NEVER_MOVES, run={"heal_after_seconds": 1})
    live.start_agents("c")
    live.configure(top={"min_copies": 2}, **{"sites.b": {"state": "state-b"}})
    live.start_agents("a", "b")
    live.start_controller()
    data = live.seed("b", 1)["o0"]
    wait_until(lambda: live.confirmed("a") == 1, "the second copy")
    shutil.rmtree(live.folder / "b")
    wait_until(
        lambda: "The agent at c has other placement rules" in live.command("status").stdout, "c to speak"
    )
    assert "its agent has other placement rules" in live.command("check").stdout
    live.wait_for_files({("a", "o0"): data, ("c", "o0"): data})
