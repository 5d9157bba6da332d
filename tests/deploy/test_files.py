"""The deployment files pass their own tools' checks. Nothing here builds an image or starts a container."""

import os
import platform
import re
import subprocess
import sys
from string import Template

import pytest
import yaml

from deploy.pin import image_packages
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


def test_every_package_of_the_image_is_pinned_to_what_ci_tests():
    pinned, tested = (
        dict(re.findall(r"(?m)^(\S+)==(\S+)", path.read_text()))
        for path in (DEPLOY / "constraints.txt", ROOT / ".ci/constraints.txt")
    )
    assert set(image_packages()) <= pinned.keys()
    assert {name: pinned[name] for name in pinned.keys() & tested.keys()}.items() <= tested.items()


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the image's default is for x86-64")
def test_in_the_images_environment_no_library_chooses_instructions_beyond_avx2():
    text = (ROOT / "Dockerfile").read_text()
    arguments = dict(re.findall(r"ARG (\w+)=(\S+)", text))
    settings = re.findall(r'((?:NUMBA_CPU|NPY|OPENBLAS)_\w+)=("[^"]*"|\S+)', text)
    variables = {name: Template(value.strip('"')).substitute(arguments) for name, value in settings}
    probe = """
import numba.core.registry, numpy.lib.introspect, threadpoolctl
print(*numba.core.registry.cpu_target.target_context.codegen().magic_tuple()[1:])
print(*{loop["current"] for each in numpy.lib.introspect.opt_func_info().values() for loop in each.values()})
print(*{each["architecture"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"})
"""
    done = subprocess.run(
        [sys.executable, "-c", probe], env=os.environ | variables, capture_output=True, text=True
    )
    kernels, loops, blas = done.stdout.splitlines()
    assert (kernels.strip(), blas, done.stderr) == ("x86-64-v3", "Haswell", "")
    assert set(loops.split()) <= {"X86_V3", "baseline(X86_V2)"}
