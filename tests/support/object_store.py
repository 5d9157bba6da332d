"""An S3-compatible server on loopback, and an environment in which clients can reach no other."""

import logging
import os
from contextlib import contextmanager
from unittest import mock

import fsspec
from moto.server import ThreadedMotoServer

KEY, SECRET = "dummy-key-5f1c", "dummy/secret+9d27"


@contextmanager
def object_store():
    """Give the file system. Processes that are started within the block can use it too."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("AWS_", "FSSPEC_"))
    }
    environment |= {
        "AWS_ENDPOINT_URL": "http://{}:{}".format(*server.get_host_and_port()),
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }
    try:
        with mock.patch.dict(os.environ, environment, clear=True):
            yield fsspec.filesystem("s3", use_listings_cache=False)
    finally:
        fsspec.get_filesystem_class("s3").clear_instance_cache()
        server.stop()
