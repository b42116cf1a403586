"""One written date and time to its parts. Stricter than dateutil, which guesses at whatever is unclear."""

import datetime
import re
from typing import NamedTuple

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_MONTH_NUMBERS = {name[:length]: i + 1 for i, name in enumerate(_MONTHS) for length in (3, 4, 9)}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_CLOCK = (
    r"(?:(?:t|,? |, at | at )(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r" ?(?P<half>[ap]\.?m\.?)? ?(?P<utc>z|utc|gmt)? ?(?P<offset>[-+]\d\d(?::?\d\d)?)?)?"
)
_YEAR = r"(?P<year>\d{4}|\d\d)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAME = r"(?P<name>[a-z]{3,9})\.?"
_FORMS = [
    re.compile(_WEEKDAY + date + _CLOCK)
    for date in (
        r"(?P<year>\d{4})[-/.\u5e74] ?(?P<month>\d\d?)[-/.\u6708] ?(?P<day>\d\d?)\u65e5?",
        rf"(?P<first>\d\d?)[-/.] ?(?P<middle>\d\d?)[-/.] ?{_YEAR}",
        rf"{_DAY}[-/. ]*{_NAME}[-/, ]*{_YEAR}",
        rf"{_NAME}[-/ ]{_DAY}[-/, ]+{_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ]{_NAME}[-/ ]{_DAY}",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?=[t ])",
        r"(?P<year>\d{4})[-/](?P<month>\d\d)",
        r"(?P<month>\d\d?)/(?P<year>\d{4})",
        rf"{_NAME}[-/, ]+(?P<year>\d{{4}})",
    )
]


class WrittenDate(NamedTuple):
    year: int
    first: int
    """The month, unless the date `needs_order` and the day comes first."""
    second: int
    needs_order: bool
    has_short_year: bool
    has_zone: bool
    nanoseconds: int
    """Since midnight, less the zone's offset."""
    offset: int = 0
    """The zone's, in minutes."""

    def instant(self, order: str | None) -> int | None:
        """Nanoseconds from a fixed origin, or None if the calendar has no such day."""
        month, day = (self.second, self.first) if self.needs_order and order == "dmy" else (self.first, self.second)
        try:
            days = datetime.date(self.year, month, day).toordinal()
        except ValueError:
            return None
        return days * 86_400 * 10**9 + self.nanoseconds


def parse_date(key: str) -> WrittenDate | None:
    """Read folded text, or return None if it is not a date."""
    match = next(filter(None, (form.fullmatch(key) for form in _FORMS)), None)
    if match is None:
        return None
    parts = match.groupdict()
    month = _MONTH_NUMBERS.get(parts["name"]) if "name" in parts else int(parts.get("month") or parts["first"])
    nanoseconds = _time_of_day(parts)
    if month is None or nanoseconds is None:
        return None
    year = int(parts["year"])
    has_short_year = len(parts["year"]) == 2
    if has_short_year:
        year += 1900 if year >= 69 else 2000
    day = int(parts.get("day") or parts.get("middle") or 1)
    has_zone = bool(parts["utc"] or parts["offset"])
    return WrittenDate(year, month, day, "first" in parts, has_short_year, has_zone, nanoseconds, _offset(parts))


def _time_of_day(parts: dict[str, str]) -> int | None:
    hour, minute, second = (int(parts[unit] or 0) for unit in ("hour", "minute", "second"))
    if minute > 59 or second > 60 or (hour, minute, second) > (24, 0, 0) or (parts["half"] and hour > 12):
        return None
    if parts["half"]:
        hour = hour % 12 + (12 if parts["half"].startswith("p") else 0)
    minute -= _offset(parts)
    return (3600 * hour + 60 * minute + second) * 10**9 + int((parts["fraction"] or "")[:9].ljust(9, "0"))


def _offset(parts: dict[str, str]) -> int:
    offset = parts["offset"]
    return int(offset[0] + "1") * (60 * int(offset[1:3]) + int(offset[3:].lstrip(":") or 0)) if offset else 0
