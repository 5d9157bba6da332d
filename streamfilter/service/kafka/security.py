"""TLS and SASL: the options with which every connection is opened."""

from __future__ import annotations

import asyncio
import inspect
import os
import pkgutil
import ssl
from pathlib import Path
from typing import Any

from aiokafka import errors
from aiokafka.abc import AbstractTokenProvider

from streamfilter.config.service import ServiceSettings
from streamfilter.errors import SettingsError


def security_options(service: ServiceSettings) -> dict[str, Any]:
    """Return aiokafka's arguments for the configured protocol."""
    options: dict[str, Any] = {"security_protocol": service.security_protocol}
    if service.security_protocol.endswith("SSL"):
        options["ssl_context"] = _tls_context(service)
    if service.security_protocol.startswith("SASL"):
        options["sasl_mechanism"] = service.sasl_mechanism
        if service.sasl_token_provider:
            options["sasl_oauth_token_provider"] = _Tokens(service.sasl_token_provider)
        else:
            options |= _login(service)
    return options


def secret(name: str, path: str | None) -> str | None:
    """Return a password from its file, or else from its variable."""
    if path is None:
        return os.environ.get(f"STREAMFILTER_{name.upper()}") or None
    try:
        return Path(path).read_text(encoding="utf-8").rstrip("\r\n")
    except (OSError, ValueError) as error:
        # The path is not repeated, in case the password was put in its place.
        reason = error.strerror if isinstance(error, OSError) else "not UTF-8 text"
        raise SettingsError(f"service.{name}_file: {reason}") from None


def _login(service: ServiceSettings) -> dict[str, str]:
    password = secret("sasl_password", service.sasl_password_file)
    if not service.sasl_username or not password:
        raise SettingsError(
            f"{service.security_protocol} needs sasl_username, "
            "and STREAMFILTER_SASL_PASSWORD or sasl_password_file"
        )
    return {"sasl_plain_username": service.sasl_username, "sasl_plain_password": password}


def _tls_context(service: ServiceSettings) -> ssl.SSLContext:
    key = "ssl_ca_file"
    try:
        context = ssl.create_default_context(cafile=service.ssl_ca_file)
        if service.ssl_cert_file:
            key = "ssl_cert_file, ssl_key_file or the key's password"
            # With no password at all, OpenSSL would ask for one at the terminal.
            password = secret("ssl_key_password", service.ssl_key_password_file) or ""
            context.load_cert_chain(service.ssl_cert_file, service.ssl_key_file, password)
    except (OSError, ValueError) as error:
        raise SettingsError(f"service.{key}: {getattr(error, 'strerror', None) or error}") from None
    return context


class _Tokens(AbstractTokenProvider):  # type: ignore[misc]
    """Asks the user's function, or provider written for aiokafka, for a token at each new connection."""

    def __init__(self, name: str) -> None:
        try:
            named = pkgutil.resolve_name(name)
            self._provider: Any = named() if inspect.isclass(named) else named
        except Exception as error:
            problem = f"cannot load {name!r} ({error}); is it on PYTHONPATH?"
            raise SettingsError(f"service.sasl_token_provider: {problem}") from None
        self._fetch: Any = getattr(self._provider, "token", self._provider)
        if not callable(self._fetch):
            raise SettingsError(f"service.sasl_token_provider: {name!r} is not a function")

    async def token(self) -> str:
        try:
            answer = await asyncio.to_thread(self._fetch)
            answer = await answer if inspect.isawaitable(answer) else answer
            token = answer[0] if isinstance(answer, tuple) else answer  # Amazon's signer adds the expiry
            if not (isinstance(token, str) and token.strip()):
                raise TypeError("it must return the token as a string")
        except Exception as error:
            # Its source may be away for a while, as a broker may.
            raise errors.KafkaConnectionError(f"sasl_token_provider failed: {error!r}") from None
        return token.strip()

    def extensions(self) -> dict[str, str]:
        return dict(getattr(self._provider, "extensions", dict)())
