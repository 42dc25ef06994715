"""Relates dates to a problem's time t."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import Any

import numpy as np

from fracopt.base import checks
from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError

SECONDS_IN = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": 86400.0, "year": 365.25 * 86400}

# Each unit's seconds and its spellings, also in German, French and Spanish.
_SPELLINGS = {
    "nanosecond": (1e-9, "ns|nsecs?|nanoseconds?"),
    "microsecond": (1e-6, "[uµμ]s|[uµμ]secs?|microseconds?"),
    "millisecond": (1e-3, "ms|msecs?|millis|millisecs?|milliseconds?|millisekunden?"),
    "second": (1.0, "s|secs?|seconde?s?|sek|sekunden?|seg|segundos?"),
    "minute": (60.0, "mins?|minute[sn]?|minutos?"),
    "hour": (3600.0, "h|hrs?|hours?|std|stunden?|heures?|horas?"),
    "day": (86400.0, "d|days?|tage?|jours?|d[ií]as?"),
    "week": (7 * 86400.0, "wks?|weeks?|wochen?|semaines?|semanas?"),
    "month": (SECONDS_IN["year"] / 12, "mos?|mon|months?|monate?|mois|mes|meses"),
    "year": (SECONDS_IN["year"], "a|y|yrs?|years?|jahre?|ans?|années?|años?"),
}
# The abbreviations of time zones, by their hours ahead of UTC. Some have several meanings.
_ZONES = {
    -10: "HST",
    -9: "AKST",
    -8: "PST AKDT",
    -7: "MST PDT",
    -6: "CST MDT",
    -5: "EST CDT",
    -4: "AST EDT",
    -3: "ADT BRT",
    0: "Z UT UTC GMT WET",
    1: "CET MEZ BST WEST IST",
    2: "CEST MESZ EET SAST IST",
    3: "EEST MSK AST",
    5.5: "IST",
    8: "CST AWST HKT SGT",
    9: "JST KST",
    9.5: "ACST",
    10: "AEST",
    10.5: "ACDT",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
}
ZONE_NAMES = [name for names in _ZONES.values() for name in names.split() if len(name) > 2]


def unit_called(word: str) -> str | None:
    """Return the unit of time that a word such as "hrs" or "msec" stands for."""
    word = word.strip(" .").lower()
    return next((unit for unit, (_, s) in _SPELLINGS.items() if re.fullmatch(s, word)), None)


def seconds_per(unit: str) -> float:
    return _SPELLINGS[unit][0]


def parse_utc_offset(zone: str, start: datetime | None) -> float:
    """Return a zone's seconds ahead of UTC. `start` decides between a name's meanings."""
    match = re.fullmatch(
        r"(?:UTC|GMT)?([+-]?)(\d\d?(?:\.\d+)?)(?::?([0-5]\d))?", zone.upper().replace(" ", "")
    )
    if match and float(match[2]) < 15:
        return (3600 * float(match[2]) + 60 * int(match[3] or 0)) * (-1 if match[1] == "-" else 1)
    offsets = [3600.0 * hours for hours, names in _ZONES.items() if zone.upper() in names.split()]
    # A start in UTC does not tell where the site is.
    if len(offsets) > 1 and start and (local := start.utcoffset()):
        offsets = [offset for offset in offsets if abs(offset - local.total_seconds()) <= 3600]
    if len(offsets) != 1:
        raise InputError(
            f"its time zone {zone!r} is unknown, or has several meanings. Write it as an offset, "
            "such as UTC-06:00."
        )
    return offsets[0]


def check_date(name: str, value: Any) -> datetime:
    if isinstance(value, date | str | np.datetime64):
        with suppress(ValueError):
            return datetime.fromisoformat(str(value).strip())
    raise InputError(f'{name} must be a date such as "2024-05-01T06:00:00", not {value!r}.')


@dataclass(frozen=True)
class Calendar:
    """`start` is the date of t = 0, and `unit` is that of t. A start needs a unit."""

    start: datetime | None = None
    unit: str | None = None

    @classmethod
    def checked(cls, start: Any, unit: Any, prefix: str = "") -> Calendar:
        if start is not None and unit is None:
            raise InputError(f"{prefix}start needs {prefix}unit: {', '.join(SECONDS_IN)}.")
        return cls(
            None if start is None else check_date(f"{prefix}start", start),
            None if unit is None else checks.choice(f"{prefix}unit", unit, SECONDS_IN),
        )

    def in_utc(self) -> Calendar:
        """Return the one for dates in UTC. A start without a zone is in UTC."""
        if self.start is None or self.start.tzinfo is None:
            return self
        return Calendar(self.start.astimezone(UTC), self.unit)

    def converted(self, numbers: Floats, stated: str) -> Floats:
        """Return times in the unit of t, or as they are if that or their own is not stated."""
        if self.unit is None or stated.strip() in ("", "1", "-"):
            return numbers
        if (unit := unit_called(stated)) is None:
            raise InputError(
                f"{stated!r} is no unit of time that can be converted to {self.unit}s. State one "
                "such as ms, s, min, h, d, weeks or years."
            )
        if unit == "month" and self.unit != "year":
            raise InputError(
                f"months differ in length, and cannot be converted to {self.unit}s. Give dates or "
                'days, or write time.unit = "year".'
            )
        return numbers if unit == self.unit else self.durations(numbers * seconds_per(unit))

    def times(self, dates: Any) -> Floats:
        """Return t for NumPy dates, which are in the time zone of the start."""
        assert self.start is not None
        elapsed = dates - np.datetime64(self.start.replace(tzinfo=None), "us")
        return self.durations(elapsed / np.timedelta64(1, "s"))

    def durations(self, seconds: Floats) -> Floats:
        assert self.unit is not None
        return seconds / SECONDS_IN[self.unit]
