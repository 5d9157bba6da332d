import json
import os
import pty
import re
import signal
import subprocess
import urllib.parse

import pytest
import yaml

from deploy.kafka.broker import free_port
from tests.support.kafka import PATIENCE, ROOT, command, http_get, random_ticks, require, wait_until

pytestmark = pytest.mark.xdist_group("kafka")


@pytest.fixture
def prometheus(tmp_path):
    """Returns a port for a worker, and a function that queries a real server which scrapes that port."""
    program, port, target = require("prometheus"), free_port(), free_port()
    job = {"job_name": "streamfilter", "static_configs": [{"targets": [f"127.0.0.1:{target}"]}]}
    config = tmp_path / "prometheus.yml"
    config.write_text(yaml.dump({"global": {"scrape_interval": "500ms"}, "scrape_configs": [job]}))
    flags = [f"--config.file={config}", f"--storage.tsdb.path={tmp_path / 'data'}"]

    def query(expression):
        status, text = http_get(port, f"/api/v1/query?{urllib.parse.urlencode({'query': expression})}")
        assert status in (200, 503, None), text
        return json.loads(text)["data"]["result"] if status == 200 else []

    with subprocess.Popen([program, *flags, f"--web.listen-address=127.0.0.1:{port}"]) as server:
        yield target, query
        server.kill()


def test_prometheus_finds_data_for_every_panel_and_alert(deploy, prometheus):
    port, query = prometheus
    deployment = deploy(plugins=[], models=None)
    deployment.send(random_ticks(1000, ["AAA", 'say "B\\"']))
    worker = deployment.spawn("--metrics-port", port)
    deployment.wait_answered()
    wait_until(
        lambda: [each["value"][1] for each in query("streamfilter_trades_total")] == ["1000"], "a scrape"
    )

    panels = json.loads((ROOT / "deploy/grafana/dashboard.json").read_text())["panels"]
    for target in (target for panel in panels for target in panel["targets"]):
        expression = re.sub(r"\$(job|symbol)", ".+", target["expr"]).replace("$__rate_interval", "5m")
        wait_until(lambda expression=expression: query(expression), expression, patience=30)
    files = [
        (ROOT / "deploy" / name).read_text()
        for name in ("prometheus/alerts.yml", "kubernetes/autoscaler.yaml")
    ]
    assert [name for name in re.findall(r"streamfilter_\w+", "".join(files)) if not query(name)] == []

    text = http_get(port, "/metrics")[1]
    assert subprocess.run([require("promtool"), "check", "metrics"], input=text, text=True).returncode == 0
    assert set(re.findall(r"# TYPE streamfilter_(\w+)", text)) <= set(
        re.findall(r"`(\w+)", (ROOT / "docs/operations.md").read_text())
    )
    assert [http_get(port, path)[0] for path in ("/healthz", "/readyz", "/other")] == [200, 200, 404]
    assert worker.stop() == 0
    assert all(json.loads(line)["level"] == "info" for line in worker.log.read_text().splitlines())


def test_a_models_error_and_drift_show_in_the_metrics_and_the_log(deploy, caplog):
    deployment = deploy(plugins=["tests.support.toys"], models={"toy": {"error": 0.5, "drift": 1.5}})
    deployment.send(random_ticks(401, ["AAA"]))
    worker = deployment.start()
    wait_until(lambda: worker.metric("trades_total") == 401, "the count")
    names = ("log_evidence_error", "drift_sds", "approximate_symbols")
    assert [worker.metric(name) for name in names] == [10, 1.5, 1]
    assert caplog.text.count("have drifted") == 1


def test_gauges_of_symbols_stop_at_the_cap(deploy):
    deployment = deploy(service={"max_symbol_metrics": 3})
    deployment.send(random_ticks(400, [f"S{number}" for number in range(20)]))
    worker = deployment.start()
    wait_until(lambda: worker.metric("trades_total") == 400, "the count")
    assert (len(worker.samples("price")), worker.metric("symbols")) == (3, 20)


def test_tail_writes_the_published_bytes_to_a_pipe_and_a_table_to_a_terminal(deploy):
    deployment = deploy()
    deployment.send(random_ticks(300, ["AAA", "[red]B"]))
    deployment.start()
    deployment.wait_answered()
    tail = ("streamfilter.cli", "tail", "--config", deployment.config_file())
    piped = command(*tail, "--from-beginning", "--symbol", "AAA", "--limit", 100)
    terminal, its_end = pty.openpty()
    with subprocess.Popen(**command(*tail, TERM="xterm", COLUMNS="100"), stdout=its_end) as table:
        try:
            os.close(its_end)
            lines = subprocess.run(
                **piped, capture_output=True, check=True, timeout=PATIENCE
            ).stdout.splitlines()
            screen = bytearray()
            wait_until(lambda: screen.extend(os.read(terminal, 2**16)) or b"[red]B" in screen, "a row")
        finally:
            table.send_signal(signal.SIGINT)
            os.close(terminal)
    assert lines == deployment.estimates(300)["AAA"][:100]
