"""Deployments whose sites serve the S3 API."""

from tests.s3.clients import KEY, send_signed
from tests.servers.process import HOST, free_port, is_listening, wait_until

READER = {"access_key_id": "reader", "secret_access_key": "reader-secret", "read_only": True}
TEAM = {"access_key_id": "team", "secret_access_key": "team-secret", "prefix": "shared/team/"}


def turn_on_s3(live, **s3):
    """Gives each site of a `Deployment` an `s3_url`, and returns those by site."""
    urls = {site: f"http://{HOST}:{free_port()}" for site in live.sites}
    live.configure(s3=KEY | s3, **{f"sites.{site}": {"s3_url": url} for site, url in urls.items()})
    return urls


def wait_for_s3(urls):
    def serves(url):
        return is_listening(int(url.rpartition(":")[2])) and send_signed("GET", f"{url}/").status == 200

    wait_until(lambda: all(map(serves, urls.values())), "the S3 API of each site")
