"""A schema registry on loopback, which confluent-kafka's own serialisers can use."""

import base64
import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.serialization import MessageField, SerializationContext

from streamfilter.feeds.decoding import Decoder, SchemaRegistry

USER, PASSWORD = "desk", "open sesame"
BASIC = base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()


class Handler(BaseHTTPRequestHandler):
    """As much of the registry's interface as the serialisers and the decoder use."""

    def do_POST(self):
        entry = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        entry |= {"id": len(self.server.entries) + 1, "subject": self.parts[1], "version": 1}
        self.server.entries.append(entry)
        self.answer(200, entry)

    def do_GET(self):
        self.server.requests.append(self.headers["Authorization"])
        key, value = ("id", self.parts[-1]) if self.parts[0] == "schemas" else ("subject", self.parts[1])
        found = [each for each in self.server.entries if str(each.get(key)) == value]
        if self.server.faults:
            self.answer(*self.server.faults.pop())
        elif self.headers["Authorization"] != f"Basic {BASIC}":
            self.answer(401, {"error_code": 401, "message": f"{self.headers['Authorization']} is wrong"})
        else:
            self.answer(*((200, found[0]) if found else (404, {"error_code": 40403})))

    @property
    def parts(self):
        return [unquote(each) for each in urlsplit(self.path).path.split("/")[1:]]

    def answer(self, status, value):
        body = json.dumps(value).encode()
        self.send_response(status)
        self.send_header("Location", self.path)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class Registry(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.entries, self.requests, self.faults = [], [], []
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.client = SchemaRegistryClient({"url": self.url, "basic.auth.user.info": f"{USER}:{PASSWORD}"})

    def serialise(self, serialiser, schema, value):
        text = schema if isinstance(schema, Schema) else json.dumps(schema)
        write = serialiser(schema_registry_client=self.client, schema_str=text, conf=BY_TOPIC)
        return write(value, SerializationContext("ticks", MessageField.VALUE))

    def frame(self, schema, body, kind="AVRO"):
        self.entries.append({"id": len(self.entries) + 1, "schema": json.dumps(schema), "schemaType": kind})
        return b"\0" + len(self.entries).to_bytes(4) + body

    def decoder(self, input_format="ticks", password=PASSWORD):
        return Decoder(input_format, SchemaRegistry(self.url, username=USER, password=password))


BY_TOPIC = {"subject.name.strategy": lambda context, _: f"{context.topic}-value"}


@contextmanager
def serving():
    with Registry() as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()
