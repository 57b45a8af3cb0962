"""Each deploy file against its own tool or schema, and what all of them must keep to."""

import functools
import re
import subprocess
import sys
import tomllib

import yaml

from tests.deploy.hosts import needs_linux
from tests.deploy.image import DEPLOY, run, stages
from tests.servers.process import ROOT, find_program

MANIFESTS = sorted((DEPLOY / "kubernetes").glob("*.yaml"))
UNIT = DEPLOY / "systemd/dynrep-agent@.service"


@functools.cache
def resources():
    return [resource for path in MANIFESTS for resource in yaml.safe_load_all(path.read_text())]


def workloads():
    return [resource for resource in resources() if "template" in resource.get("spec", {})]


def shipped_files():
    paths = (path for path in DEPLOY.rglob("*") if path.is_file())
    return [path for path in paths if not {"secrets", "__pycache__"} & set(path.relative_to(DEPLOY).parts)]


def test_the_dockerfile_ends_as_a_numbered_user():
    assert dict(stages()[-1])["USER"] == "10001:10001"


def test_the_manifests_fit_the_kubernetes_schema():
    said = run(find_program("kubernetes-validate"), "--strict", *MANIFESTS)
    assert said.count(" passed for resource ") == len(resources())


def test_each_pod_has_probes_limits_and_no_privileges():
    assert len(workloads()) == 3
    for workload in workloads():
        pod = workload["spec"]["template"]["spec"]
        (container,) = pod["containers"]
        assert {"startupProbe", "livenessProbe", "readinessProbe"} <= container.keys()
        assert container["resources"]["limits"].keys() == {"cpu", "memory"}
        assert pod["securityContext"]["runAsUser"] == 10001
        assert container["securityContext"]["readOnlyRootFilesystem"]


def test_each_selector_finds_its_pods():
    def selected(selector):
        pods = {w["metadata"]["name"]: w["spec"]["template"]["metadata"]["labels"] for w in workloads()}
        return {name for name, labels in pods.items() if selector.items() <= labels.items()}

    for resource in resources():
        if selector := resource.get("spec", {}).get("selector"):
            name = resource["metadata"]["name"]
            expected = {"dynrep-controller", "dynrep-audit"} if name == "dynrep" else {name}
            assert selected(selector.get("matchLabels", selector)) == expected


def test_the_manual_makes_every_secret_that_a_pod_mounts():
    manual = (ROOT / "docs/deploy.md").read_text().replace("\\\n", "")
    made = {
        name: set(re.findall(r"--from-file=([\w.-]+)", rest))
        for name, rest in re.findall(r"kubectl create secret generic (\S+)(.*)", manual)
    }
    for workload in workloads():
        (secret,) = (v["secret"] for v in workload["spec"]["template"]["spec"]["volumes"] if "secret" in v)
        assert {item["key"] for item in secret["items"]} <= made[secret["secretName"]]


@needs_linux
def test_the_unit_passes_systemd_analyze(tmp_path):
    unit = tmp_path / "dynrep-agent@edge.service"
    unit.write_text(UNIT.read_text().replace("/opt/dynrep/bin/dynrep", sys.executable))
    analyze = find_program("systemd-analyze")
    # A misspelt key is only a warning.
    done = subprocess.run([analyze, "verify", unit], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert unit.name not in done.stdout + done.stderr
    assert "OK" in run(analyze, "security", "--offline=true", "--threshold=25", unit).splitlines()[-1]


def test_no_file_holds_a_password_or_token():
    assignment = re.compile(
        r"(?im)^[^#\n]*(password|token)\"?\s*(=|: )\s*(?!false|\$[{(])[^\s{/]|://\w+:[^%\s@/]+@"
    )
    assert assignment.search('token = "x"')
    assert assignment.search("POSTGRES_PASSWORD: x")
    assert assignment.search("POSTGRES_PASSWORD: $ecret")
    assert assignment.search("postgresql://dynrep:x@postgres")
    assert [path.name for path in shipped_files() if assignment.search(path.read_text())] == []
    assert "Secret" not in {resource["kind"] for resource in resources()}


def test_images_are_pinned_name_no_registry_and_follow_the_release():
    text = "\n".join(path.read_text() for path in shipped_files())
    images = set(re.findall(r"(?m)(?:image:|^FROM|-t) (\S+)", text))
    assert all(re.fullmatch(r"([a-z]+/)?[a-z-]+:v?\d\S*", name) for name in images), images
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert {name for name in images if name.startswith("dynrep")} == {f"dynrep:{version}"}
