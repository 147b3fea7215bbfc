"""The words in date-times: months, weekdays and halves of the day, in many languages."""

import functools
import re
import unicodedata
from typing import NamedTuple

#: Babel's codes for the languages, besides English, whose months and weekdays are known.
LANGUAGES = (
    *("af", "ar", "bg", "ca", "cs", "da", "de", "de_AT", "el", "es", "es_MX", "et", "eu", "fi"),
    *("fr", "gl", "he", "hr", "hu", "id", "is", "it", "ja", "ko", "lt", "lv", "ms", "nb", "nl"),
    *("pl", "pt", "ro", "ru", "sk", "sl", "sr", "sr_Latn", "sv", "tr", "uk", "zh", "zh_Hant"),
)
MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
#: Words that only link the parts of a date-time, such as "at", "of", "year" and "o'clock".
_LINKS = (
    "at of the on st nd rd th t a à às las la alle ore de del d le er den um uhr om uur kl klo "
    "godz r г года р року в о 年 月 日 년 월 일"
)
#: Morning and afternoon, without their points and spaces. Some languages put them before the time.
_BEFORE_TIME = "am/pm 午前/午後 上午/下午 오전/오후 öö/ös"
_AFTER_TIME = f"{_BEFORE_TIME} a/p πμ/μμ ص/م vorm/nachm vm/nm ap/ip fm/em dop/odp sa/ch pg/ptg"

WORD = re.compile(r"[^\W\d_]+")


class Meaning(NamedTuple):
    """What a word says of a date. A linking word says nothing."""

    month: int | None = None
    weekday: int | None = None  #: 0 is Monday


def folded(word: str) -> str:
    """A word without its letter case and accents."""
    letters = unicodedata.normalize("NFD", word.casefold())
    return unicodedata.normalize("NFC", "".join(c for c in letters if not unicodedata.combining(c)))


@functools.cache
def vocabulary(language: str) -> dict[str, set[Meaning]]:
    """Each folded word's meanings. There may be two: Spanish "mar" is March or Tuesday."""
    names = [(word, Meaning()) for word in _LINKS.split()]
    if language == "en":
        for number, name in enumerate(MONTHS.split(), 1):
            names += [(name[:n], Meaning(month=number)) for n in (3, 4, None)]
        for number, name in enumerate(_WEEKDAYS.split()):
            names += [(name[:n], Meaning(weekday=number)) for n in (2, 3, 4, 5, None)]
    else:
        from babel import Locale

        locale = Locale.parse(language)
        for context in ("format", "stand-alone"):
            for width in ("wide", "abbreviated"):
                months = locale.months[context][width].items()
                names += [(name, Meaning(month=number)) for number, name in months]
                days = locale.days[context][width].items()
                names += [(name, Meaning(weekday=number)) for number, name in days]
        # Windows and the C library abbreviate in their own ways.
        for number, name in locale.months["stand-alone"]["wide"].items():
            names += [(name[:3], Meaning(month=number))]
        for number, name in locale.days["format"]["wide"].items():
            names += [(name[:n], Meaning(weekday=number)) for n in (2, 3)]
        names += [("mrz", Meaning(month=3))] * language.startswith("de")
    words: dict[str, set[Meaning]] = {}
    for name, meaning in names:
        if not re.search(r"\d", name):
            for word in WORD.findall(folded(name)):
                words.setdefault(word, set()).add(meaning)
    return words


def _half_pattern(pairs: str) -> str:
    """A pattern with the groups `am` and `pm`, which allows points and spaces between letters."""
    longest_first = sorted(pairs.split(), key=len, reverse=True)
    sides = zip(*(pair.split("/") for pair in longest_first), strict=True)
    am, pm = ("|".join(r"\.? ?".join(word) for word in side) for side in sides)
    return rf"(?:(?P<am>{am})|(?P<pm>{pm}))(?![^\W\d_])\.?"


_HALF_BEFORE = re.compile(rf"(?<![A-Za-z]){_half_pattern(_BEFORE_TIME)} ?$", re.I)
_HALF_AFTER = re.compile(rf"^ ?{_half_pattern(_AFTER_TIME)}", re.I)


def split_half(before: str, after: str) -> tuple[str, str, str | None]:
    """The texts before and after a time of day without their a.m. or p.m., and "am" or "pm"."""
    if found := _HALF_AFTER.match(after):
        return before, after[found.end() :], found.lastgroup
    if found := _HALF_BEFORE.search(before):
        return before[: found.start()], after, found.lastgroup
    return before, after, None
