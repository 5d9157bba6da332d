import subprocess

import pytest

from tests.support.kafka import command, random_ticks

pytestmark = pytest.mark.xdist_group("kafka")


def secured(broker, credentials, protocol, **service):
    service |= {"bootstrap": f"127.0.0.1:{broker.listeners[protocol]}", "security_protocol": protocol}
    tls = {"ssl_ca_file": credentials.authority} if protocol.endswith("SSL") else {}
    return tls | ({"sasl_username": "quant"} if protocol.startswith("SASL") else {}) | service


@pytest.mark.parametrize(
    ("protocol", "mechanism"),
    [
        ("SASL_SSL", "PLAIN"),
        ("SASL_SSL", "SCRAM-SHA-512"),
        ("SASL_PLAINTEXT", "SCRAM-SHA-256"),
        ("SSL", None),
    ],
)
def test_a_secured_listener_delivers(deploy, broker, credentials, tmp_path, protocol, mechanism):
    secret = tmp_path / "secret"
    secret.write_text(credentials.password + "\n")
    client = {"ssl_cert_file": credentials.client, "ssl_key_file": credentials.client_key}
    login = {"sasl_mechanism": mechanism, "sasl_password_file": str(secret)}
    own = login if mechanism else client | {"ssl_key_password_file": str(secret)}
    deployment = deploy(partitions=1)
    deployment.send(random_ticks(100))
    deployment.start(service=secured(broker, credentials, protocol, **own))
    assert deployment.assert_matches_replay() == (100, 0)


def test_the_password_is_in_no_log(deploy, broker, credentials):
    deployment = deploy(partitions=1)
    deployment.send(random_ticks(100))
    service = secured(broker, credentials, "SASL_SSL", log_level="debug")
    worker = deployment.spawn(variables={"STREAMFILTER_SASL_PASSWORD": credentials.password}, service=service)
    deployment.assert_matches_replay()
    assert worker.stop() == 0
    assert worker.events("saved")
    assert credentials.password not in worker.log.read_text()


@pytest.mark.parametrize(("authority", "hint"), [("authority", "password"), ("stranger", "ssl_ca_file")])
def test_a_wrong_password_or_an_untrusted_broker_is_one_line(deploy, broker, credentials, authority, hint):
    service = secured(broker, credentials, "SASL_SSL", ssl_ca_file=getattr(credentials, authority))
    arguments = ("streamfilter.cli", "run", "--config", deploy().config_file(service=service))
    done = subprocess.run(
        **command(*arguments, STREAMFILTER_SASL_PASSWORD="wr0ng"), capture_output=True, text=True
    )
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1
    assert hint in line.rpartition(";")[2]
    assert "wr0ng" not in line
