"""The pieces of the HTML page. Each takes plain text and escapes it."""

import base64
import html
from collections.abc import Iterable, Sequence

from mpiqueue.core.printing import printable
from mpiqueue.core.version import __version__
from mpiqueue.report.drawing import MARK, NARROW, Plot
from mpiqueue.report.style import STYLE

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_LONG_TABLE = 50


class Html(str):
    """Text that is markup already."""


def tag(name: str, *children: object, **attributes: object) -> Html:
    """An element. `kind` is its class."""
    listed = "".join(
        f' {"class" if key == "kind" else key}="{_escaped(value)}"'
        for key, value in attributes.items()
        if value
    )
    inner = "".join(child if isinstance(child, Html) else _escaped(child) for child in children)
    end = "" if name == "img" else f"</{name}>"
    return Html(f"<{name}{listed}>{inner}{end}" + "\n" * (name not in ("td", "th", "a", "b")))


def _escaped(text: object) -> str:
    return html.escape(text if isinstance(text, Html) else printable(str(text)))


def table(head: Sequence[str], rows: Iterable[Sequence[object]], texts: int = 1) -> Html:
    """The first `texts` columns hold text, and the rest numbers."""

    def line(cell: str, cells: Sequence[object]) -> Html:
        return tag("tr", *(tag(cell, x, kind="t" * (i < texts)) for i, x in enumerate(cells)))

    lines = [line("td", row) for row in rows]
    body, kind = tag("tbody", *lines), "scroll" + " long" * (len(lines) > _LONG_TABLE)
    return tag("div", tag("table", tag("thead", line("th", head)), body), kind=kind, tabindex="0")


def section(title: str, *parts: Html) -> Html:
    return tag("section", tag("h2", title), *parts) if any(parts) else Html()


def gallery(plots: Iterable[Plot]) -> Html:
    figures = []
    for plot in plots:
        source = Html("data:image/svg+xml;base64," + base64.b64encode(plot.image("svg")).decode())
        parts = tag("h3", plot.title), tag("img", src=source, alt=plot.title)
        wide = "wide" * bool(plot.figure.get_figwidth() > NARROW[0])
        figures.append(tag("figure", *parts, tag("figcaption", plot.caption), kind=wide))
    return tag("div", *figures, kind="gallery") if figures else Html()


def document(title: str, parts: Iterable[Html]) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta name="generator" content="{MARK} {__version__}">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{tag('title', title)}<style>\n{STYLE}</style>\n</head>\n"
        f"{tag('body', tag('main', *parts))}</html>\n"
    )
