"""A store's log shows the agents' own drops and transfers beside the users' requests.

The stores here are folders. Each test sends what a bucket would have logged, in the published shapes.
"""

import json
from datetime import UTC, datetime

from tests.mistakes.installation import assert_becomes, assert_stays
from tests.system.deployment import event

BUCKETS = {site: [f"bucket-{site}"] for site in "abc"}
USER = "arn:aws:iam::123456789012:user/alice"
ROLE = "arn:aws:iam::123456789012:role/dynrep-agent"
ROLE_IN_STS = "arn:aws:sts::123456789012:assumed-role/dynrep-agent"


def access_log(operation, site, key, user, size="-", user_agent="-"):
    time = datetime.now(UTC).strftime("%d/%b/%Y:%H:%M:%S +0000")
    status = 200 if "PUT" in operation else 204
    return (
        f"owner bucket-{site} [{time}] 10.0.0.1 {user} REQUEST {operation} {key} - {status} - - {size} - -"
        f' "-" "{user_agent}" - HOSTID= SigV4 CIPHER AuthHeader bucket-{site}.s3.amazonaws.com TLSv1.3 - -'
    ).encode()


def notification(name, site, key, principal, size=None, user_agent=None):
    """Amazon's, or with a `user_agent` MinIO's."""
    record = {
        "eventName": name,
        "eventTime": datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z"),
        "userIdentity": {"principalId": principal},
        "requestParameters": {"sourceIPAddress": "10.0.0.1"},
        "s3": {"bucket": {"name": f"bucket-{site}"}, "object": {"key": key}},
    }
    if size is not None:
        record["s3"]["object"]["size"] = size
    if user_agent is not None:
        record["source"] = {"host": "10.0.0.1", "userAgent": user_agent}
    return json.dumps({"Records": [record]}).encode()


def fed_by_logs(install, source, objects):
    """A running installation whose site b holds `objects`."""
    live = install(partitions=1, source=source, **{"source.buckets": BUCKETS}).start()
    for name, data in objects.items():
        live.put("b", name, data)
    live.send(*(event(name, "b", len(data), "write") for name, data in objects.items()))
    live.wait_for_copies(b=len(objects))
    return live


def move_to_a(live, objects):
    live.succeed("drain", "b")
    live.wait_for_files({("a", name): data for name, data in objects.items()})
    live.wait_for_copies(a=len(objects))


def keep_at_a_and_c(live, name):
    """A copy that only a drain has brought to a would go once c has one."""
    for site in "ac":
        live.copy_to(site, name)


def test_case_2_an_agents_drop_in_an_access_log_is_no_delete(install):
    logged_as = {
        "listed-role": f"{ROLE_IN_STS}/i-0abc",
        "unlisted-role": "arn:aws:sts::123456789012:assumed-role/renamed-agent/i-0abc",
        "anonymous": "-",
    }
    objects = {name: name.encode() for name in [*logged_as, "unwanted"]}
    live = fed_by_logs(install, {"format": "s3", "agent_users": [ROLE]}, objects)
    move_to_a(live, objects)
    live.send(*(access_log("BATCH.DELETE.OBJECT", "b", name, user) for name, user in logged_as.items()))
    assert_stays(live.files, {("a", name): data for name, data in objects.items()})

    # A user's batch delete has no User-Agent either, and must still reach the other copy.
    keep_at_a_and_c(live, "unwanted")
    live.wait_for_copies(a=4, c=1)
    assert_stays(live.stored, {name: {data} for name, data in objects.items()}, seconds=1)
    (live.folder / "a" / "unwanted").unlink()
    live.send(access_log("BATCH.DELETE.OBJECT", "a", "unwanted", USER))
    live.assert_holds(objects | {"unwanted": None})


def test_case_3_an_agents_drop_in_amazons_notifications_is_no_delete(install):
    objects = {"kept": b"kept", "unwanted": b"unwanted"}
    # With no id in the list, no delete would count at all. This one is of a role that was made anew since.
    agent_users = [ROLE_IN_STS, "AROAFORMERAGENT"]
    live = fed_by_logs(install, {"format": "minio", "agent_users": agent_users}, objects)
    move_to_a(live, objects)
    live.send(notification("ObjectRemoved:Delete", "b", "kept", "AWS:AROAEXAMPLEAGENT:i-0abc"))
    assert_stays(live.files, {("a", name): data for name, data in objects.items()})

    keep_at_a_and_c(live, "unwanted")
    live.wait_for_copies(a=2, c=1)
    (live.folder / "a" / "unwanted").unlink()
    live.send(notification("ObjectRemoved:Delete", "a", "unwanted", "AWS:AIDAEXAMPLEALICE"))
    live.assert_holds({"kept": b"kept", "unwanted": None})


def test_case_3_an_agents_transfer_in_amazons_notifications_is_no_write(install):
    live = fed_by_logs(install, {"format": "minio", "agent_users": [ROLE_IN_STS]}, {"x": b"first"})
    live.copy_to("c", "x")
    live.send(notification("ObjectCreated:Put", "c", "x", "AWS:AROAEXAMPLEAGENT:i-0abc", size=5))
    assert_stays(lambda: (live.metric("unconfirmed_objects"), live.metric("copies", "b")), (0, 1))
    assert live.files() == {("b", "x"): b"first", ("c", "x"): b"first"}

    # A user's write at the same site, and of the same size, is one.
    live.put("c", "x", b"again")
    live.send(notification("ObjectCreated:Put", "c", "x", "AWS:AIDAEXAMPLEALICE", size=5))
    live.assert_holds({"x": b"again"})
    live.assert_verifies()


def test_case_12_a_delete_at_a_minio_bucket_reaches_an_object_that_has_moved_away(install):
    objects = {"kept": b"kept", "unwanted": b"unwanted"}
    live = fed_by_logs(install, {"format": "minio"}, objects)
    move_to_a(live, objects)
    live.send(
        notification("s3:ObjectRemoved:NoOP", "b", "kept", "agent", user_agent="dynrep"),
        notification("s3:ObjectRemoved:NoOP", "b", "unwanted", "alice", user_agent="MinIO (linux) mc"),
    )
    assert_becomes(live.files, {("a", "kept"): b"kept"})
    live.assert_holds({"kept": b"kept", "unwanted": None})
