import json
import socket
import subprocess
import tomllib

import pytest

from streamfilter import load_settings
from streamfilter.cli import main
from tests.support.kafka import command


@pytest.fixture
def closed_address():
    """An address of our own, at which nothing listens."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{reserved.getsockname()[1]}"


@pytest.fixture
def refusal(capsys, monkeypatch, closed_address):
    """Runs a command that must fail, and returns its one line."""
    monkeypatch.setenv("STREAMFILTER_BOOTSTRAP", closed_address)
    # A worker takes over the process's signals and logging.
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("logging.basicConfig", lambda **_: None)

    def run(*arguments, **variables):
        for name, value in variables.items():
            monkeypatch.setenv(f"STREAMFILTER_{name.upper()}", value)
        with pytest.raises(SystemExit) as ended:
            main(arguments)
        captured = capsys.readouterr()
        (line,) = captured.err.splitlines()
        assert ended.value.code
        assert not captured.out
        return line

    return run


@pytest.mark.parametrize(
    ("arguments", "variables", "phrase"),
    [
        (["tail"], {}, "cannot connect to Kafka"),
        (["run", "--bootsrap", "x"], {}, "--bootsrap"),
        (["run", "--bootstrap", "host:99999"], {}, "HOST:PORT"),
        (["run", "--config", "absent.toml"], {}, "absent.toml"),
        (["run", "--preset", "fats"], {}, "did you mean 'fast'"),
        (["run", "--processes", "0"], {}, "service.processes"),
        (["run", "--input-topic", "a b"], {}, "'a b'"),
        (["run", "--output-topic", "ticks"], {}, "must all differ"),
        (["run", "--load-state", "absent.state"], {}, "absent.state"),
        (["tail", "--limit", "0"], {}, "--limit"),
        (["run"], {"session_timeout": "soon"}, "service.session_timeout"),
        (["run"], {"security_protocol": "SASL_SSL"}, "STREAMFILTER_SASL_PASSWORD"),
        (["run"], {"sasl_username": "quant"}, "needs security_protocol"),
        (["run"], {"security_protocol": "SSL", "ssl_ca_file": "absent.pem"}, "ssl_ca_file"),
    ],
)
def test_a_mistake_is_one_line_that_names_it(refusal, arguments, variables, phrase):
    assert phrase in refusal(*arguments, **variables)


def test_a_metrics_port_in_use_is_one_line(refusal):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "cannot serve metrics" in refusal("run", "--metrics-port", str(taken.getsockname()[1]))


def test_a_password_in_the_wrong_place_is_not_repeated(refusal, tmp_path):
    (tmp_path / "settings.toml").write_text('[service]\nsasl_password = "s3cret"')
    assert "s3cret" not in refusal("config", "--config", str(tmp_path / "settings.toml"))
    assert "s3cret" not in refusal("run", "--bootstrap", "quant:s3cret@host:9092")
    assert "s3cret" not in refusal("run", security_protocol="SASL_SSL", sasl_password_file="s3cret")


def test_the_worker_needs_no_extra_and_waits_for_an_absent_broker(closed_address, tmp_path):
    for name in ("polars", "pyarrow", "scipy", "plotly", "jinja2", "arviz", "zstandard", "databento_dbn"):
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    arguments = command("streamfilter.cli", "run", "--bootstrap", closed_address, PYTHONPATH=str(tmp_path))
    with subprocess.Popen(**arguments, stderr=subprocess.PIPE, text=True) as worker:
        line = worker.stderr.readline()
        worker.terminate()
    assert f"Waiting: cannot connect to Kafka at {closed_address}" in line
    assert worker.returncode == 0


def test_config_loads_back_and_shows_no_secret(capsys, monkeypatch, tmp_path):
    for name, value in (("SASL_PASSWORD", "s3cret"), ("SSL_KEY_PASSWORD", "s3cret"), ("MAX_SYMBOLS", "7")):
        monkeypatch.setenv(f"STREAMFILTER_{name}", value)
    main(["config"])
    text, expected = capsys.readouterr().out, load_settings()
    assert "s3cret" not in text
    assert tomllib.loads(text)["service"]["max_symbols"] == 7
    monkeypatch.delenv("STREAMFILTER_MAX_SYMBOLS")
    (tmp_path / "shown.toml").write_text(text, encoding="utf-8")
    assert load_settings(tmp_path / "shown.toml") == expected


def test_schema_describes_both_messages(capsys):
    main(["schema"])
    definitions = json.loads(capsys.readouterr().out)["$defs"]
    assert definitions["Tick"]["required"] == ["symbol", "ts", "price"]
    assert {"seq", "forecast", "models", "log_bayes_factors"} <= set(definitions["Estimate"]["required"])
