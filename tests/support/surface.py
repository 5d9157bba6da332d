"""The public surface of whichever release is imported, one name to a line.

To record a release: `PYTHONPATH=ITS_CHECKOUT python -P tests/support/surface.py`. So that this works, the
file imports nothing from tests/, and finds private classes by name wherever they live.
"""

import dataclasses
import inspect
import pkgutil
import re
import typing
from http.client import HTTPConnection
from importlib import import_module

import msgspec

import streamfilter
from streamfilter.config.loading import presets
from streamfilter.models import Health
from streamfilter.models.registry import kinds, settings_type

PUBLIC_MODULES = (
    *("streamfilter", "streamfilter.models", "streamfilter.calibration"),
    *("replay.reading", "replay.cluster"),
)


def _arguments(name, function):
    """A caller relies on each argument's name, on its place, and on being able to leave it out."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return
    for place, each in enumerate(parameters):
        yield f"{name}({each.name})"
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"{name}({each.name}) is argument {place}"
        if each.default is not each.empty:
            yield f"{name}({each.name}) is optional"


def _python_names():
    for module in map(import_module, PUBLIC_MODULES):
        for short in module.__all__:
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            yield name
            yield from _arguments(name, value)
            if not inspect.isclass(value):
                continue
            if dataclasses.is_dataclass(value):
                yield from (
                    f"{name}.{each.name}" for each in dataclasses.fields(value) if each.name[0] != "_"
                )
            for member in (each for each in dir(value) if each[0] != "_"):
                yield f"{name}.{member}"
                if inspect.isfunction(method := getattr(value, member)):
                    yield from _arguments(f"{name}.{member}", method)


def _flags(command, app):
    yield command
    if app.default_command:
        for argument in app.assemble_argument_collection():
            yield from (f"{command} {name}" for name in argument.names if argument.parse and name[0] == "-")
    for name in app:
        if name[0] == "-":
            yield f"{command} {name}"
        else:
            yield from _flags(f"{command} {name}", app[name])


def _keys(path, hint):
    """Yield the keys beneath a type, and the words that a key with a fixed choice takes."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin is typing.Literal:
        yield from (f"{path} = {each}" for each in arguments)
    elif origin is dict:
        yield from _keys(f"{path}.*", arguments[1])
    elif origin:
        for each in arguments:
            yield from _keys(path, each)
    elif inspect.isclass(hint) and issubclass(hint, msgspec.Struct):
        for field in msgspec.structs.fields(hint):
            yield f"{path}.{field.encode_name}"
            yield from _keys(f"{path}.{field.encode_name}", field.type)


def _settings_and_messages():
    yield from _keys("settings", streamfilter.Settings)
    yield from (f"preset {name}" for name in presets())
    for kind in kinds():
        if settings_type(kind).__module__.startswith("streamfilter."):
            yield from _keys(f"settings.models.<{kind}>", settings_type(kind))
    yield from _keys("tick", streamfilter.Tick)
    yield from _keys("estimate", streamfilter.Estimate)


def _service_class(name):
    service = import_module("streamfilter.service")
    for found in pkgutil.walk_packages(service.__path__, "streamfilter.service."):
        if hasattr(module := import_module(found.name), name):
            return getattr(module, name)
    raise LookupError(f"the service has no class {name}")


def _metrics_and_routes():
    settings = streamfilter.load_settings()
    metrics = _service_class("Metrics")(settings.service, settings.models)
    metrics.watch(0).health = {("X", "model"): Health(ess=1.0, acceptance=1.0)}
    server = _service_class("Endpoints")("127.0.0.1", 0)
    server.reporter, pages = metrics.report, {}
    try:
        for route in ("/metrics", "/healthz", "/readyz"):
            connection = HTTPConnection(*server.server_address)
            connection.request("GET", route)
            with connection.getresponse() as response:
                pages[route] = response.read().decode()
            if response.status != 404:
                yield f"route GET {route}"
    finally:
        server.shutdown()
        server.server_close()
    for name, kind in re.findall(r"^# TYPE (streamfilter_\w+) (\w+)", pages["/metrics"], re.MULTILINE):
        yield f"metric {name} is a {kind}"
    for name, labels in re.findall(r"^(streamfilter_\w+)\{(.*)\}", pages["/metrics"], re.MULTILINE):
        yield from (f"metric {name} has the label {label}" for label in re.findall(r'(\w+)="', labels))


def surface():
    """Return the names, arguments, flags, settings, message fields, metrics and routes."""
    return {
        *_python_names(),
        *_flags("streamfilter", import_module("streamfilter.cli").app),
        *_flags("replay", import_module("replay.cli").app),
        *_settings_and_messages(),
        *_metrics_and_routes(),
    }


if __name__ == "__main__":
    print(*sorted(surface()), sep="\n")
