"""Holds the estimate of what an agent adds to a client's read to what a real S3 server is asked."""

from offline_audit.own_requests import LOOKING_UP
from tests.agent.stand_in import CLIENT_TOKEN, Fleet, bucket_keys
from tests.agent.stores.test_usage import counting_proxy
from tests.servers.process import HOST, free_port


async def test_a_read_of_a_local_copy(dynrep, tmp_path, mosquitto, s3):
    bucket = s3.create_bucket()
    s3.store(bucket).put("x", b"content")
    async with counting_proxy(s3) as (endpoint, seen):
        sites = {"a": bucket_keys(s3, tmp_path / "a", bucket) | {"store_endpoint": endpoint}}
        sections = {
            "agent": {"client_token": CLIENT_TOKEN},
            "kafka": {"bootstrap_servers": f"{HOST}:{free_port()}"},  # a hit does not wait for Kafka
        }
        async with Fleet(dynrep, tmp_path, mosquitto.port, sites, **sections) as fleet:
            await fleet.start("a")
            await fleet.adopt("a", "x", b"content")
            seen.clear()
            headers = {"Authorization": f"Bearer {CLIENT_TOKEN}"}
            async with fleet.http.get(f"{fleet.urls['a']}/objects/x", headers=headers) as response:
                assert await response.read() == b"content"
            assert (seen["gets"], seen["puts"]) == (1 + LOOKING_UP.gets, LOOKING_UP.puts)
