import logging
import signal
from types import SimpleNamespace

import pytest
import trustme
from cryptography.hazmat.primitives import serialization

from deploy.kafka.broker import Broker, free_port
from streamfilter.cli import main
from streamfilter.service import logs
from tests.support.kafka import Deployment, require

PASSWORD = "c0rrect-h0rse"


def _key_pem(certificate, password=None):
    key = serialization.load_pem_private_key(certificate.private_key_pem.bytes(), None)
    encryption = serialization.BestAvailableEncryption(password) if password else serialization.NoEncryption()
    return key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, encryption)


@pytest.fixture(scope="session")
def credentials(tmp_path_factory):
    """An authority, certificates for the broker and a client, and the password of the user `quant`."""
    folder, authority = tmp_path_factory.mktemp("tls"), trustme.CA()
    server, client = authority.issue_cert("127.0.0.1"), authority.issue_cert("quant.example")
    contents = {
        "authority": authority.cert_pem.bytes(),
        "stranger": trustme.CA().cert_pem.bytes(),
        "server": _key_pem(server) + server.cert_chain_pems[0].bytes(),
        "client": client.cert_chain_pems[0].bytes(),
        "client_key": _key_pem(client, PASSWORD.encode()),
    }
    for name, content in contents.items():
        (folder / name).write_bytes(content)
    return SimpleNamespace(password=PASSWORD, **{name: str(folder / name) for name in contents})


@pytest.fixture(scope="session")
def broker(tmp_path_factory, credentials):
    require("java", "mvn")
    users = " ".join(f'user_{name}="{PASSWORD}"' for name in ("quant", "limited"))
    plain = f"org.apache.kafka.common.security.plain.PlainLoginModule required {users};"
    oauth = (
        "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required "
        'unsecuredLoginStringClaim_sub="broker";'
    )
    scram = "org.apache.kafka.common.security.scram.ScramLoginModule required;"
    properties = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": credentials.server,
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": credentials.authority,
        "listener.name.ssl.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
        "listener.name.sasl_ssl.oauthbearer.sasl.jaas.config": oauth,
        "listener.name.sasl_plaintext.oauthbearer.sasl.jaas.config": oauth,
        # ACLs bind only the topics and groups for which a test has made some.
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "allow.everyone.if.no.acl.found": "true",
        "super.users": "User:ANONYMOUS",
        "log.cleaner.backoff.ms": 200,
    }
    for listener in ("sasl_ssl", "sasl_plaintext"):
        for mechanism, module in (("plain", plain), ("scram-sha-256", scram), ("scram-sha-512", scram)):
            properties[f"listener.name.{listener}.{mechanism}.sasl.jaas.config"] = module
    listeners = {protocol: free_port() for protocol in ("SSL", "SASL_SSL", "SASL_PLAINTEXT")}
    broker = Broker(tmp_path_factory.mktemp("kafka"), free_port(), listeners, properties)
    broker.format(*(f"--add-scram=SCRAM-SHA-{bits}=[name=quant,password={PASSWORD}]" for bits in (256, 512)))
    broker.start()
    yield broker
    broker.stop(signal.SIGKILL)


@pytest.fixture
def deploy(broker, tmp_path):
    """Makes deployments, and ends their workers afterwards."""
    made = []

    def make(**options):
        made.append(Deployment(broker, tmp_path, **options))
        return made[-1]

    yield make
    for deployment in made:
        deployment.close()


@pytest.fixture
def events(caplog):
    """Returns the fields of what workers in this process have logged under an event's name."""
    caplog.set_level(logging.INFO, logger="streamfilter")
    return lambda name: [each.fields for each in list(caplog.records) if getattr(each, "event", None) == name]


@pytest.fixture
def state(capsys, monkeypatch):
    """Runs `streamfilter state` for a deployment, in this process, and returns what it prints."""
    monkeypatch.setattr(logs, "configure", lambda _: None)

    def run(deployment, *arguments, **changes):
        capsys.readouterr()
        try:
            main(["state", *map(str, arguments), "--config", str(deployment.config_file(**changes))])
        except SystemExit:
            return capsys.readouterr().err
        return capsys.readouterr().out

    return run
