"""TOML within limits. Python's parser has none: it would run out of stack or memory instead."""

import re
import tomllib
from typing import Any

from mpiqueue.core.errors import InputError

MOST_BYTES = 1 << 25
#: The most levels of arrays and tables, and the most parts in a dotted key.
DEEPEST = 32
_LONGEST_WORD = 1000

_TOKEN = re.compile(
    r'''(?P<text>"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\.)*+"?'''
    r"""|'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+)"""
    r"|(?P<open>[\[{])|(?P<close>[\]}])|(?P<dot>\.)|(?P<end>[\n=,]++)|(?P<word>[\w-]++)",
    re.S,
)


def parse_toml(text: str) -> dict[str, Any]:
    """As tomllib.loads, which raises TOMLDecodeError; beyond the limits this raises InputError."""
    depth = dots = 0
    for token in _TOKEN.finditer(text):
        kind, cause = token.lastgroup, ""
        depth += (kind == "open") - (kind == "close")
        dots = 0 if kind == "end" else dots + (kind == "dot")
        if depth > DEEPEST:
            cause = f"nests arrays or tables over {DEEPEST} deep; a job needs only a few levels"
        elif dots >= DEEPEST:
            cause = f"has a key of over {DEEPEST} parts; a job's keys have only a few"
        elif kind == "word" and token.end() - token.start() > _LONGEST_WORD:
            cause = f"has a key or a number of over {_LONGEST_WORD:,} characters; shorten it"
        elif depth < 0:
            break  # not TOML, as the parser will say
        if cause:
            line = text.count("\n", 0, token.start()) + 1
            raise InputError(f"line {line} {cause}")
    return tomllib.loads(text)
