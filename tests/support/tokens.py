"""Providers of Kafka's own unsecured OAUTHBEARER tokens, which a broker accepts for testing."""

import base64
import itertools
import json
import time

from aiokafka.abc import AbstractTokenProvider

_calls = itertools.count()


def _token(lifetime=3600):
    claims = {"sub": "quant", "iat": int(time.time()) - 7200, "exp": int(time.time()) + lifetime}
    parts = (base64.urlsafe_b64encode(json.dumps(each).encode()) for each in ({"alg": "none"}, claims))
    return "".join(f"{part.decode().rstrip('=')}." for part in parts)


def as_amazon_gives_it():
    return _token(), 1000 * (time.time() + 3600)


def expired():
    return _token(-3600)


def away_at_first():
    if next(_calls) < 2:
        raise RuntimeError("the issuer is away")
    return _token()


class ForAiokafka(AbstractTokenProvider):
    async def token(self):
        return _token()
