"""The deployment files pass their own tools' checks. Nothing here builds an image or starts a container."""

import re
import subprocess

import pytest
import yaml

from streamfilter import load_settings
from tests.support.kafka import ROOT, require

DEPLOY = ROOT / "deploy"
MANIFESTS = yaml.safe_load((DEPLOY / "kubernetes/kustomization.yaml").read_text())["resources"]
CHECKS = [
    ("promtool", "check", "config", "deploy/prometheus/prometheus.yml"),
    ("promtool", "test", "rules", "tests/deploy/alert_cases.yml"),
    ("hadolint", "Dockerfile"),
    ("kubernetes-validate", "--strict", *(f"deploy/kubernetes/{name}" for name in MANIFESTS)),
    ("check-jsonschema", "--builtin-schema", "vendor.compose-spec", "deploy/compose.yaml"),
]


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: " ".join(check[:2]))
def test_the_usual_linter_finds_nothing(check):
    done = subprocess.run([require(check[0]), *check[1:]], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_no_alert_is_untested_or_unexplained():
    alerts = set(re.findall(r"alert: (\w+)", (DEPLOY / "prometheus/alerts.yml").read_text()))
    assert alerts
    for path in ("tests/deploy/alert_cases.yml", "docs/operations.md"):
        assert set(re.findall(r"\bStreamfilter[A-Z]\w+", (ROOT / path).read_text())) == alerts


def test_kubernetes_does_not_kill_a_worker_that_is_still_saving():
    service = load_settings(DEPLOY / "kubernetes/streamfilter.toml").service
    pod = yaml.safe_load((DEPLOY / "kubernetes/deployment.yaml").read_text())["spec"]["template"]["spec"]
    assert pod["terminationGracePeriodSeconds"] >= service.shutdown_timeout + 5


def test_compose_mounts_only_files_that_exist():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    sources = [volume.split(":")[0] for service in services.values() for volume in service.get("volumes", [])]
    assert [source for source in sources if source.startswith(".") and not (DEPLOY / source).exists()] == []
