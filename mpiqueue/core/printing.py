"""Users' text as it is printed: any name shows as itself, but none can steer a terminal."""

import unicodedata

#: They reorder the text that follows, and so could make one row's numbers read as another's.
_DIRECTION_CONTROLS = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def _is_control(character: str) -> bool:
    # Not str.isprintable, which also rejects no-break spaces, joiners and the newer emoji.
    category = unicodedata.category(character)
    return category in ("Cc", "Cs", "Zl", "Zp") or character in _DIRECTION_CONTROLS


def has_controls(text: str) -> bool:
    return not text.isprintable() and any(map(_is_control, text))


def printable(text: str) -> str:
    r"""The text with each control character written as its escape, such as \r or \x1b."""
    if text.isprintable():
        return text
    return "".join(repr(c)[1:-1] if _is_control(c) else c for c in text)


def short(text: object, most: int = 24) -> str:
    """The text, printable and cut in the middle to at most `most` characters."""
    whole, half = str(text), most // 2
    whole = printable(whole if len(whole) <= 2 * most else whole[:most] + whole[-most:])
    return whole if len(whole) <= most else f"{whole[: most - half - 1]}…{whole[-half:]}"


def display_width(text: str) -> int:
    """The columns that the text takes in a terminal: two for an emoji or a Chinese character."""
    if max(text, default="") < "\u0300":
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)
