"""What a single cell of text means, whatever its column."""

import re
import unicodedata

_MISSING = frozenset(
    {"", "?", "-", "--", "\u2013", "\u2014", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "\\n"}
)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_NUMBER_OR_DATE = re.compile(
    r"[-+\u2212($\u20ac\u00a3\u00a5 ]*[.,]?\d[-+\d.,:/'\u2019 etz]*"
    r"(?:[ap]m|utc|gmt)?[%)$\u20ac\u00a3\u00a5 ]*"
    rf"|[-+]?inf(?:inity)?|(?:[a-z]+,? )?(?:\d\d?[a-z]*[-/. ]+)?{_MONTH}[-/, ]+\d.*"
)


def tidy(cell: object) -> str:
    """The text without the differences that a reader cannot see: spacing and Unicode composition."""
    text = str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def folded(cell: object) -> str:
    """The text for comparing: also without letter case and full-width forms."""
    return unicodedata.normalize("NFKC", tidy(cell)).casefold()


def is_missing(key: str) -> bool:
    """Whether folded text marks an absent number or time."""
    return key in _MISSING or key == "none"


def category(cell: object) -> str:
    """The class or category that a cell names, or "" if it is missing. Here "none" is a word like others."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    key = folded(cell)
    return "" if key in _MISSING else key.removesuffix(".")


def looks_like_value(key: str) -> bool:
    """Whether folded text resembles a number or date. Good enough to tell data from headings, not to read."""
    return len(key) < 80 and _NUMBER_OR_DATE.fullmatch(key) is not None


def has_leading_zero(cell: object) -> bool:
    """Whether it is written as a postcode or an account number is, and as no quantity would be."""
    return isinstance(cell, str) and re.fullmatch(r"0\d+", cell.strip(), re.ASCII) is not None
