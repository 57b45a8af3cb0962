"""Import, transfer, drop and verify, with real agents on MinIO and on Azurite."""

import contextlib

from azure.core.exceptions import ResourceNotFoundError
from azure.storage.blob import StandardBlobTier

from tests.agent.stand_in import bucket_keys
from tests.interop.minio import Minio
from tests.interop.rounds import (
    OBJECTS,
    SITES,
    deploy_on,
    import_move_and_verify,
    set_store,
    verify,
    wait_for_objects,
)
from tests.servers.process import wait_until
from tests.system.deployment import event


def test_a_round_on_minio_follows_its_notifications(dynrep, tmp_path, kafka, mosquitto):
    source = {"format": "minio", "default_site": "costly"}
    live = deploy_on({}, dynrep, tmp_path, kafka, mosquitto, source=source)
    with Minio(kafka=kafka, topic=live.topic) as minio:
        for site in SITES:
            set_store(live, site, bucket_keys(minio, tmp_path / site, minio.create_bucket(site)))
        live.configure(**{"source.buckets": {site: [site] for site in SITES}})
        for name, content in OBJECTS.items():
            minio.as_user("PUT", f"costly/{name}", content, {"Content-Type": "text/plain; name=é".encode()})
        for site in SITES:
            minio.notify(site)

        controller = import_move_and_verify(live, minio.objects)
        response = minio.as_user("HEAD", "cheap/dir/x")
        assert response.headers["Content-Type"].encode("latin-1").decode() == "text/plain; name=é"

        minio.as_user("PUT", "costly/dir/x", b"second")
        wait_for_objects(minio.objects, cheap=OBJECTS | {"dir/x": b"second"}, costly={})

        # The object has moved away, so MinIO finds nothing to delete, and sends ObjectRemoved:NoOP.
        minio.as_user("DELETE", "costly/dir/x")
        wait_for_objects(
            minio.objects, cheap={name: OBJECTS[name] for name in OBJECTS if name != "dir/x"}, costly={}
        )
        verify(live)
        assert live.status()["rejected"] == 0
        assert controller.stop() == 0


def test_a_round_on_azurite_keeps_tiers_and_deletes_an_archived_blob(
    dynrep, tmp_path, kafka, mosquitto, azurite
):
    def read_site(site):
        with contextlib.suppress(ResourceNotFoundError):
            return {name: containers[site].download_blob(name).readall() for name in names_at(site)}

    def names_at(site):
        return [name for name in containers[site].list_blob_names() if not name.startswith(".dynrep/")]

    containers = {site: azurite.create_container() for site in SITES}
    keys = {site: azurite.site_keys(tmp_path / f"{site}-agent", containers[site]) for site in SITES}
    keys["cheap"]["storage_class"] = "Cool"
    live = deploy_on(keys, dynrep, tmp_path, kafka, mosquitto)
    for name, content in OBJECTS.items():
        containers["costly"].upload_blob(name, content, standard_blob_tier=StandardBlobTier.COOL)

    controller = import_move_and_verify(live, read_site)
    moved = containers["cheap"].get_blob_client("dir/x")
    assert moved.get_blob_properties().blob_tier == "Cool"

    moved.set_standard_blob_tier("Archive")
    live.send(event("dir/x", "cheap", 0, "delete"))
    wait_until(lambda: "dir/x" not in names_at("cheap"), "the archived blob to be deleted")
    verify(live)
    assert controller.stop() == 0
