"""The shell of a page: views of sections of charts and tables, in one file that opens offline.

A chart is a Plotly figure written as plain dicts, with NumPy arrays for its data. The browser builds a
view only when it is chosen, and draws a chart only when it scrolls into sight. All text is escaped here,
except that inside a figure: pass any user's text there through `label`.
"""

from __future__ import annotations

import base64
import html
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import resources
from importlib.metadata import version
from typing import Any, Literal

import jinja2
import msgspec
import numpy as np
from markupsafe import Markup

from streamfilter.errors import printable

__all__ = ["Chart", "PageSection", "PageTable", "View", "label", "render_page"]

Size = Literal["wide", "most", "half", "third", "small"]  # of a row: all, 2/3, 1/2, 1/3, 1/4
Trace = dict[str, Any]

_ASSETS = resources.files("replay.report") / "assets"
_PLOTLY = resources.files("plotly") / "package_data" / "plotly.min.js"


@dataclass(frozen=True)
class Chart:
    """A figure. On a timeline, x is a trade's seq, and zooming one chart zooms the others."""

    title: str
    traces: Sequence[Trace]
    layout: dict[str, Any] = field(default_factory=dict)
    note: str = ""
    size: Size = "half"
    timeline: bool = False


@dataclass(frozen=True)
class PageTable:
    """Rows of text. Columns from `words_from` on, and the first, are words; the others are numbers."""

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    size: Size = "half"
    words_from: int | None = None
    links_views: bool = False  # a first cell that is the title of a view leads to it


@dataclass(frozen=True)
class PageSection:
    """Panels under a heading. A section without panels is left out."""

    title: str
    panels: Sequence[Chart | PageTable]
    note: str = ""
    folded: bool = False


@dataclass(frozen=True)
class View:
    """What is shown at one time. With a `clock`, timelines can be drawn against the time of day.

    The clock has `seq` and `time`, arrays to interpolate between; `closures`, the pairs of times to
    leave out; `zone`; and `preferred`, whether to start with it. Times are local milliseconds.
    """

    title: str
    sections: Sequence[PageSection]
    facts: Sequence[tuple[str, str]] = ()
    clock: dict[str, Any] | None = None


def label(text: str) -> str:
    """Keep Plotly from reading text as markup or as a template."""
    return html.escape(printable(text), quote=False).replace("%{", "%&#123;")


def render_page(title: str, subtitle: str, views: Sequence[View]) -> str:
    """Return the page. It opens on the first view."""
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    environment.tests["chart"] = lambda panel: isinstance(panel, Chart)
    return environment.from_string(_asset("page.html")).render(
        title=title,
        subtitle=subtitle,
        version=version("streamfilter"),
        views=views,
        view_numbers={view.title: number for number, view in enumerate(views)},
        figures=_figures,
        style=Markup(_asset("page.css")),
        scripts=[Markup(_PLOTLY.read_text(encoding="utf-8")), Markup(_asset("page.js"))],
    )


def _asset(name: str) -> str:
    return (_ASSETS / name).read_text(encoding="utf-8")


def _figures(view: View) -> Markup:
    """Return a view's charts as JSON, in which each distinct array is stored once, in base 64."""
    arrays: dict[str, int] = {}

    def encode_other(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if value.ndim != 1:
            return value.tolist()
        width = "4" if value.dtype == np.float32 else "8"
        text = width + base64.b64encode(value.astype(f"<f{width}").tobytes()).decode()
        return {"$array": arrays.setdefault(text, len(arrays))}

    charts = [panel for section in view.sections for panel in section.panels if isinstance(panel, Chart)]
    figures = [{"data": each.traces, "layout": each.layout, "timeline": each.timeline} for each in charts]
    content = msgspec.json.encode({"charts": figures, "clock": view.clock}, enc_hook=encode_other)
    whole = msgspec.json.encode({"arrays": list(arrays), "content": msgspec.Raw(content)})
    return Markup(whole.decode().replace("<", "\\u003c"))
