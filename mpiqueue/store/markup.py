"""The printed summaries as HTML, for notebooks. All their text is escaped here."""

from collections.abc import Iterable, Sequence
from html import escape

from mpiqueue.store.table import Aligned

#: The classes with which Jupyter leaves a name such as $a$ as text, rather than typeset it.
_NO_MATHS = "tex2jax_ignore mathjax_ignore"


def as_html(sections: Iterable[str]) -> str:
    parts = (_table(x.rows) if isinstance(x, Aligned) else _paragraph(x) for x in sections if x)
    return f'<div class="{_NO_MATHS}">{"".join(parts)}</div>'


def _paragraph(text: str) -> str:
    """An indented line is the rest of one that was wrapped, and the browser wraps it anew."""
    lines = text.replace("\n  ", " ").split("\n")
    return f"<p>{'<br>'.join(map(escape, lines))}</p>"


def _table(rows: Sequence[Sequence[str]]) -> str:
    head, body = _row("th", rows[0]), "".join(_row("td", row) for row in rows[1:])
    table = f'<table style="margin-left:0"><thead>{head}</thead><tbody>{body}</tbody></table>'
    return f'<div style="overflow-x:auto">{table}</div>'


def _row(tag: str, cells: Sequence[str]) -> str:
    parts = (
        f'<{tag} style="white-space:nowrap;text-align:{"right" if index else "left"}">'
        f"{escape(cell)}</{tag}>"
        for index, cell in enumerate(cells)
    )
    return f"<tr>{''.join(parts)}</tr>"
