import subprocess

import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    AclOperation,
    AclPermissionType,
    ResourcePatternType,
    ResourceType,
)

from tests.support.kafka import command, random_ticks, wait_until

pytestmark = pytest.mark.xdist_group("kafka")


def secured(broker, credentials, protocol, **service):
    service |= {"bootstrap": f"127.0.0.1:{broker.listeners[protocol]}", "security_protocol": protocol}
    tls = {"ssl_ca_file": credentials.authority} if protocol.endswith("SSL") else {}
    logs_in = protocol.startswith("SASL") and "sasl_token_provider" not in service
    return tls | ({"sasl_username": "quant"} if logs_in else {}) | service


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


def with_tokens(broker, credentials, provider):
    named = {"sasl_mechanism": "OAUTHBEARER", "sasl_token_provider": f"tests.support.tokens:{provider}"}
    return secured(broker, credentials, "SASL_SSL", **named)


@pytest.mark.parametrize("provider", ["as_amazon_gives_it", "ForAiokafka", "away_at_first"])
def test_a_named_provider_of_tokens_logs_in(deploy, broker, credentials, provider):
    deployment = deploy(partitions=1)
    deployment.send(random_ticks(100))
    deployment.start(service=with_tokens(broker, credentials, provider))
    assert deployment.assert_matches_replay() == (100, 0)


def test_a_token_that_the_broker_refuses_is_named_as_the_cause(deploy, broker, credentials):
    deploy().assert_refuses("check the token", service=with_tokens(broker, credentials, "expired"))


def test_a_missing_login_is_not_waited_for(deploy, broker):
    service = {"bootstrap": f"127.0.0.1:{broker.listeners['SASL_PLAINTEXT']}"}
    deploy().assert_refuses("check security_protocol", service=service)


def allow(deployment, kind, names, *operations):
    pattern = (
        ResourcePatternType.PREFIXED if kind == ResourceType.TRANSACTIONAL_ID else ResourcePatternType.LITERAL
    )
    bindings = [
        AclBinding(kind, name, pattern, "User:limited", "*", AclOperation[operation], AclPermissionType.ALLOW)
        for name in names
        for operation in operations
    ]
    for done in deployment.admin.create_acls(bindings).values():
        done.result()
    query = AclBindingFilter(
        kind, names[-1], pattern, None, None, bindings[-1].operation, AclPermissionType.ANY
    )
    wait_until(lambda: deployment.admin.describe_acls(query).result(), "the ACLs")


def test_the_documented_acls_suffice_and_without_describe_configs_the_topics_are_named(
    deploy, broker, credentials, monkeypatch, caplog, state
):
    monkeypatch.setenv("STREAMFILTER_SASL_PASSWORD", credentials.password)
    deployment, ticks = deploy(partitions=1), random_ticks(200)
    topics, limited = (
        deployment.topics,
        secured(broker, credentials, "SASL_PLAINTEXT", sasl_username="limited"),
    )
    for topic in topics[1:]:
        deployment.create_topic(topic)
    allow(deployment, ResourceType.TOPIC, [topics.input, topics.state, topics.claims], "READ")
    allow(deployment, ResourceType.TOPIC, topics[1:], "WRITE")
    allow(deployment, ResourceType.GROUP, [deployment.group], "READ")
    allow(deployment, ResourceType.TRANSACTIONAL_ID, [f"{deployment.group}."], "WRITE")
    deployment.serve(ticks[:100], "stop", service=limited)
    (warning,) = (each.message for each in caplog.records if getattr(each, "event", "") == "doubtful_topic")
    assert all(phrase in warning for phrase in ("DescribeConfigs", "cleanup.policy", *map(repr, topics)))

    allow(deployment, ResourceType.TOPIC, topics, "DESCRIBE_CONFIGS")
    deployment.assert_refuses("cleanup.policy", repr(topics.state), repr(topics.claims), service=limited)
    for topic in (topics.state, topics.claims):
        deployment.configure_topic(topic, **{"cleanup.policy": "compact"})
    assert state(deployment, "release", "--all", service=limited).startswith("Released 5")
    deployment.send(ticks[100:])
    deployment.start(service=limited | {"delivery": "at_least_once"})
    deployment.wait_answered()
    assert state(deployment, "release", "--all", service=limited).startswith("Released 5")
    deployment.assert_matches_replay()
