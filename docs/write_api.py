"""Write docs/api.md from the signatures and docstrings of the public names. Run it with `make docs`."""

from __future__ import annotations

import ast
import inspect
import re
from collections.abc import Iterator
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import Any, get_args, get_origin

from streamfilter.state.layout import Field

PAGE = Path(__file__).with_name("api.md")
PACKAGES = (
    "streamfilter",
    "streamfilter.models",
    "streamfilter.calibration",
    "replay.reading",
    "replay.cluster",
)
_OPENING = """# API reference

These are the public names; everything else may change between releases. [Python](python.md) shows them
in use. `make docs` writes this page from the docstrings, so make corrections there."""
_WIDTH = 100


def reference() -> str:
    """Return the text of the page."""
    paragraphs = [_OPENING]
    for package in map(import_module, PACKAGES):
        paragraphs += [f"## {package.__name__}", *_prose(inspect.getdoc(package))]
        for name in sorted(package.__all__, key=str.lower):
            paragraphs += [f"### `{name}`", *_entry(getattr(package, name))]
    return "\n\n".join(paragraphs) + "\n"


def _entry(public: Any) -> Iterator[str]:
    if origin := get_origin(public):
        arguments = ", ".join(each.__name__ for each in get_args(public))
        yield f"Another name for `{origin.__name__}[{arguments}]`."
    else:
        yield from _class(public) if inspect.isclass(public) else _function(_definition(public))


def _definition(public: Any) -> Any:
    # The source, unlike `inspect.signature`, reads the same under every version of Python.
    return ast.parse(inspect.getsource(public)).body[0]


def _prose(docstring: str | None) -> Iterator[str]:
    """Yield the paragraphs, with examples and aligned columns set as code."""
    for paragraph in docstring.split("\n\n") if docstring else ():
        if paragraph.startswith(">>>"):
            yield f"```pycon\n{paragraph}\n```"
        else:
            yield f"```text\n{paragraph}\n```" if "  " in paragraph else paragraph


def _signature(name: str, function: ast.FunctionDef) -> str:
    arguments = re.sub(r"^(self|cls)(, )?", "", ast.unparse(function.args))
    returns = f" -> {ast.unparse(function.returns)}" if function.returns and name == function.name else ""
    if "property" in map(ast.unparse, function.decorator_list):
        return name + returns
    listed = [each.replace("=", " = ", 1) for each in re.split(r", (?![^[]*\])", arguments)]
    line = f"{name}({', '.join(listed)}){returns}"
    if len(line) <= _WIDTH:
        return line
    return "\n".join([f"{name}(", *(f"    {each}," for each in listed), f"){returns}"])


def _function(function: ast.FunctionDef) -> Iterator[str]:
    yield f"```text\n{_signature(function.name, function)}\n```"
    yield from _prose(ast.get_docstring(function))


def _class(public: type) -> Iterator[str]:
    ours = [each for each in reversed(public.__mro__) if each.__module__.startswith(PACKAGES)]
    sources = {inspect.getsource(each): _definition(each) for each in ours}
    methods = {
        node.name: node
        for definition in sources.values()
        for node in definition.body
        if isinstance(node, ast.FunctionDef)
    }
    if "__init__" in methods:
        yield f"```text\n{_signature(public.__name__, methods['__init__'])}\n```"
    yield from _prose(ast.get_docstring(_definition(public)))
    if fields := [row for source, definition in sources.items() for row in _fields(source, definition)]:
        yield "\n".join(["| Field | Type | Default | Notes |", "| --- | --- | --- | --- |", *fields])
    if issubclass(public, Field):
        return  # users construct these; only snapshots call their methods
    for name, method in methods.items():
        if not name.startswith("_"):
            yield f"#### `{public.__name__}.{name}`"
            yield from _function(method)


def _fields(source: str, definition: ast.ClassDef) -> Iterator[str]:
    lines = source.splitlines()
    for node, following in pairwise([*definition.body, None]):
        if isinstance(node, ast.AnnAssign) and not (name := ast.unparse(node.target)).startswith("_"):
            kind = ast.unparse(_WithoutMetadata().visit(ast.parse(ast.unparse(node.annotation))))
            default = f"`{ast.unparse(node.value)}`" if node.value else ""
            notes = _description(node, following) or lines[node.lineno - 1].partition("  # ")[2]
            cells = (f"`{name}`", f"`{kind}`", default, " ".join(notes.split()))
            yield "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def _description(field: ast.AnnAssign, following: ast.stmt | None) -> str | None:
    """Return the docstring below a field, or else the description in its annotation."""
    if isinstance(following, ast.Expr):
        return str(ast.literal_eval(following.value))
    keywords = (each for each in ast.walk(field.annotation) if isinstance(each, ast.keyword))
    return next((ast.literal_eval(each.value) for each in keywords if each.arg == "description"), None)


class _WithoutMetadata(ast.NodeTransformer):
    def visit_Subscript(self, node: ast.Subscript) -> Any:
        if ast.unparse(node.value) == "Annotated" and isinstance(node.slice, ast.Tuple):
            return self.visit(node.slice.elts[0])
        return self.generic_visit(node)


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
