"""Finds the columns that give each row's time, and converts them to t."""

import re
from contextlib import suppress
from datetime import datetime, time
from functools import partial
from itertools import takewhile
from operator import methodcaller
from typing import Any
from zoneinfo import available_timezones

import numpy as np
import pandas as pd

from fracopt.base import calendar
from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.errors import InputError
from fracopt.readers.data_file import DataFile
from fracopt.readers.tables import syntax
from fracopt.readers.tables.table import INVALID, Column, Table, get_single, join_labels

NEEDS_START = "Dates need the date of t = 0 and the unit of t: time.start and time.unit."
_CHOOSE = 'Name those that give the time, as in time = "t" or time = ["date", "hour"].'
_SET_FORMAT = 'Set the format, as in date_format = "%d/%m/%Y %H:%M".'
_ADD_DATES = 'Add a column of dates, or call this one "elapsed" if it counts from t = 0.'
_NAME_FORMAT = (
    'Call it "time of day (hhmm)" if 930 is 9:30, "time of day (hh.mm)" if 9.30 is 9:30, '
    '"time of day (h)" if 9.5 is 9:30, or "time of day (d)" if 0.5 is noon.'
)
_COMPACT = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)(?:(\d\d)(\d\d)(\d\d)?)?")
_DURATION = re.compile(
    r"-?\d+ days?,? .*|-?\d+:\d\d:\d\d|P(\d+[WD])*(T(\d+[HM])*([\d.]+S)?)?|(\d+ ?(h|min|s) ?)+"
)
_AM_PM = re.compile(r"[ap]\.? ?m\.?", re.IGNORECASE)
_ZONE_COLUMN = re.compile(r"(?:\w+ )*(?:tz|time ?zone|(?:utc|gmt) offset)(?: \w+)?")
_ZONE_IN_HEADER = re.compile(
    r"(?i:UTC|GMT)(?: ?[+-] ?\d\d?(?::?\d\d)?)?(?![a-z])|[A-Z][a-z]+/[A-Z][a-z]\w+"
    rf"|\b(?:{'|'.join(calendar.ZONE_NAMES)})(?:/[A-Z]+)?\b|(?<=[(\[])[+-]\d\d:?\d\d(?=[)\]])"
)


def has_time_name(column: Column) -> bool:
    """A capital T is a temperature."""
    return column.is_named(syntax.TIME) and not re.match(r"T(?![a-zA-Z])", column.label)


def holds_dates(column: Column) -> bool:
    if column.is_numeric and re.search(r"\b(dat|date|datetime|datum)\b", column.words):
        return _holds_serial_dates(column) or bool(_COMPACT.fullmatch(column.text[0]))
    return column.kind == "M" or column.is_mostly(syntax.DATE.fullmatch)


def _holds_serial_dates(column: Column) -> bool:
    """Excel's day numbers from 20000 to 70000 are the years 1954 to 2091."""
    return column.is_numeric and bool(20000 < pd.Series(column.parsed[0]).median() < 70000)


def _holds_clock_times(column: Column) -> bool:
    is_coded = re.search(r"time ?of ?day|\bhh[.,]?mm(ss)?\b", column.heading.lower())
    return bool(is_coded and column.is_numeric) or column.is_mostly(syntax.CLOCK.fullmatch)


def is_time(column: Column) -> bool:
    is_typed = column.kind == "m" or holds_dates(column) or _holds_clock_times(column)
    return is_typed or has_time_name(column)


def _find_date_columns(columns: list[Column]) -> list[Column]:
    """Return the columns of dates, or else those of a year, a month and a day."""
    parts = {c.words: c for c in columns if c.is_numeric}
    parts |= {"doy": parts["day of year"]} if "day of year" in parts else {}
    names = next((n for n in (("year", "month", "day"), ("year", "doy")) if {*n} <= {*parts}), ())
    return [column for column in columns if holds_dates(column)] or [parts[n] for n in names]


def _find_time_of_day(columns: list[Column]) -> list[Column]:
    """Return a column such as 14:30, or the consecutive columns hour, min, sec and ms."""
    columns = [column for column in columns if not column.is_named(syntax.ELAPSED, syntax.RECORD)]
    if clock := get_single([c for c in columns if _holds_clock_times(c)], _CHOOSE):
        return [clock]
    start = next((i for i, c in enumerate(columns) if c.words in ("hour", "hr")), len(columns))
    pairs = zip(columns[start:], ("hour", "minute", "second", "millisecond"), strict=False)
    return [c for c, _ in takewhile(lambda p: calendar.unit_called(p[0].words) == p[1], pairs)]


def find_time_columns(table: Table) -> list[Column]:
    """Return the columns that together give t, if any. Dates count only with a start."""
    free = [c for c in table.get_free_columns() if c.has_cells and not c.is_joined]
    minima = [c.label.replace("max", "min") for c in table.columns if "_max" in c.label]
    free = [c for c in free if c.label not in minima]  # as t_min
    names = table.file.time
    if not (names or table.file.name) and {"X", "T", "VALUE"} <= {c.label for c in table.columns}:
        names = ["T"]  # among capitals, and beside the value, T is no temperature
    columns = [*map(table.get_column, names)] or _detect_columns(free, table.file)
    others = [column for column in free if column not in columns]
    if _find_date_columns(columns):
        columns += [column for column in others if column.is_named(_ZONE_COLUMN)]
    if len(columns) > 1 or any(":" in cell for column in columns for cell in column.sample[:1]):
        columns += [column for column in others if column.is_mostly(_AM_PM.fullmatch)]
    return columns


def _detect_columns(columns: list[Column], file: DataFile) -> list[Column]:
    dates, (start, unit) = _find_date_columns(columns), (file.calendar.start, file.calendar.unit)
    columns = [column for column in columns if column not in dates]
    named = [c for c in columns if (has_time_name(c) or c.kind == "m") and (unit or c.is_numeric)]
    if plain := [column for column in named if column.words == "t"]:
        return plain[:1]
    if dates and start:
        get_single([column for column in dates if holds_dates(column)], _CHOOSE)
        if not (clock := _find_time_of_day(columns)):
            # Any of these may be a time of day that the dates lack.
            others = [c for c in columns if re.search(r"\btime\b|^(hour|minute|elapsed)", c.words)]
            stamps = parse_dates(dates, file.date_format, start)[0] if others else np.zeros(0, "M8")
            if not (stamps > stamps.astype("M8[D]")).any():
                get_single(dates[:1] + others, f"{_CHOOSE} Is it a time of day? {_NAME_FORMAT}")
        return dates + clock
    if dates:  # a column "time" or "hour" beside them may be the time of day
        named = [c for c in named if c.is_numeric and (c.unit or c.words not in ("time", "hour"))]
    elif unit and (clock := _find_time_of_day(columns)) and {*named} <= {*clock}:
        return clock
    is_preferred = [c for c in named if c.words == "time" and c.is_numeric]
    return [column] if (column := get_single(is_preferred or named, _CHOOSE)) else []


def parse_times(table: Table, rows: Mask, point_ids: Indices) -> Floats:
    """Return t for `rows`. Rows at one point have the same entry in `point_ids`."""
    columns = [column.take(rows) for column in table.roles["times"]]
    if (is_missing := np.isnan(result := _convert_columns(columns, table.file, point_ids))).any():
        raise InputError(f"{columns[0].locate(is_missing)} has no {join_labels(columns)}.")
    return result


def _convert_columns(columns: list[Column], file: DataFile, point_ids: Indices) -> Floats:
    first, start, dates = columns[0], file.calendar.start, _find_date_columns(columns)
    if dates or (file.date_format and first.kind != "m" and first.words != "t" and not first.unit):
        return _convert_dates(dates or [first], columns, file)
    is_clock, is_hour = _holds_clock_times(first), first.words in ("hour", "hr")
    is_plain = first.is_numeric and not (file.calendar.unit and (first.parsed[1] == INVALID).any())
    if len(columns) == 1 and is_plain and not is_clock:
        if is_hour and np.nanmax(first.parsed[0]) <= 24:
            _reject_wraps(first, 3600 * first.parsed[0], point_ids, max_drop=12 * 3600)
        return _convert_numbers(first, file.calendar)
    if file.calendar.unit is None:
        raise InputError(f"the times in {join_labels(columns)} need the unit of t: time.unit.")
    seconds, offsets = _sum_seconds(columns, np.zeros(len(point_ids)), start)
    is_elapsed = first.is_named(syntax.ELAPSED) or _counts_minutes(first) or (seconds > 86400).any()
    if (is_clock or is_hour) and not is_elapsed:
        has_zone = _find_header_zone(first) or not np.isnan(offsets).all()
        if has_zone or (start and start.time() != time()):
            raise InputError(f"{first.label} has times of day, but no dates. {_ADD_DATES}")
        _reject_wraps(first, seconds, point_ids, max_drop=0)
    return file.calendar.durations(seconds)


def _reject_wraps(column: Column, seconds: Floats, point_ids: Indices, max_drop: float) -> None:
    series = pd.Series(seconds)
    wraps = series.groupby(point_ids).diff() < -max_drop
    wraps |= (series.diff() < -12 * 3600) & (series < seconds[0])
    column.reject(wraps.to_numpy(), f"The times seem to pass midnight. {_ADD_DATES}")


def _find_unit(column: Column) -> str:
    """Return the unit in the cells, in brackets, or at the end of a name such as time_min."""
    word = re.sub(r" (?:since|after) .*", "", column.words).rpartition(" ")[2]
    is_unit = len(column.label) > 1 and (calendar.unit_called(word) or word == "m")
    return re.sub("^(in|elapsed|decimal) ", "", column.unit) or (word if is_unit else "")


def _convert_numbers(column: Column, dating: calendar.Calendar) -> Floats:
    unit = _find_unit(column)
    numbers = column.get_numbers(allow_unit=bool(calendar.unit_called(unit)))
    if dating.start:
        # The start as a year, a Unix time in s and in ms, and Excel's day; and each one's range.
        unix = pd.Timestamp(dating.start).timestamp()
        origins = [] if unit else [(unix, 3e8), (1e3 * unix, 3e11), (unix / 86400 + 25569, 3653)]
        origins += [(dating.start.year, 200)] if unit == "year" else []
        is_date = any(np.nanmax(abs(numbers - at)) < span < at / 2 for at, span in origins)
        if is_date or re.search(r"^date|^doy|^day of|since \d", column.words):
            raise InputError(
                f"its column {column.label} seems to hold Unix times, years or other dates. Write "
                'them as dates, or set date_format, such as "%s". If they are t, call them "t (s)".'
            )
    try:
        return dating.converted(numbers, unit)
    except InputError as error:
        raise InputError(f"in its column {column.label}, {error}") from None


def _convert_dates(dates: list[Column], columns: list[Column], file: DataFile) -> Floats:
    if (start := file.calendar.start) is None:
        raise InputError(f"its column {join_labels(dates)} has dates. {NEEDS_START}")
    get_single([column for column in dates if holds_dates(column)], _CHOOSE)
    stamps, offsets = parse_dates(dates, file.date_format, start)
    if others := [c for c in columns if c not in dates and not c.is_named(_ZONE_COLUMN)]:
        days, clock = stamps.astype("M8[D]"), _find_time_of_day(others)
        if clock and (stamps > days).any():
            raise InputError(f"its column {dates[0].label} has the time of day already. {_CHOOSE}")
        seconds = (stamps - days) / np.timedelta64(1, "s")
        seconds, clock_offsets = _sum_seconds(others, seconds, start)
        for column in clock[:1]:
            column.reject(seconds > 86400, f"That is no time of day. {_NAME_FORMAT} {_CHOOSE}")
        stamps = days + np.rint(1e6 * seconds).astype("m8[us]")
        offsets = np.where(np.isnan(offsets), clock_offsets, offsets)
    return file.calendar.times(convert_zones(stamps, offsets, columns[::-1], start))


def _counts_minutes(column: Column) -> bool:
    return bool(re.search(r"(?<![:\w])(?:(?:mm?|min):s|min(?:utes)?\W*$)", column.heading.lower()))


def _sum_seconds(columns: list[Column], total: Floats, start: Any) -> tuple[Floats, Floats]:
    """Add the seconds in `columns` to `total`. Also return any UTC offsets in their cells."""
    offsets = np.full(len(total), np.nan)
    for column in sorted(columns, key=lambda column: column.is_mostly(_AM_PM.fullmatch)):
        if column.is_mostly(_AM_PM.fullmatch):
            is_am, is_pm = column.map_cells(lambda cell: [cell[:1].lower() == h for h in "ap"]).T
            column.reject(~is_pm & (~is_am | (total >= 13 * 3600)), "That does not fit its time.")
            total = total % (12 * 3600) + 12 * 3600 * is_pm
        elif column.kind == "m":
            total = total + column.typed.total_seconds().to_numpy()
        elif column.kind == "f" or column.is_mostly(syntax.NUMBER.fullmatch):
            total = total + _convert_to_seconds(column)
        else:
            seconds = column.map_cells(partial(_parse_seconds, is_mm_ss=_counts_minutes(column)))
            is_missing = column.map_cells(lambda cell: bool(syntax.MISSING.fullmatch(cell)))
            column.reject(np.isnan(seconds) & ~is_missing, "Write 14:30, or set date_format.")
            total, offsets = total + seconds, column.map_cells(partial(_parse_offset, start=start))
    return total, offsets


def _convert_to_seconds(column: Column) -> Floats:
    numbers = column.get_numbers()
    if code := re.search(r"\bhh([.,])?mm(ss)?\b", column.heading.lower()):
        digits = np.round(numbers * (1e4 if code[1] else 1 if code[2] else 100), 6)
        hours, minutes, seconds = digits // 10000, digits // 100 % 100, digits % 100
        column.reject((digits < 0) | (minutes >= 60) | (seconds >= 60), "That is no time of day.")
        return 3600 * hours + 60 * minutes + seconds
    unit, fractions = calendar.unit_called(_find_unit(column)), np.round(numbers % 1, 6)
    is_dotted = np.isin(fractions, (0.15, 0.3, 0.45)).any() and not (fractions >= 0.6).any()
    is_ambiguous = (unit == "hour" and is_dotted) or _holds_clock_times(column)
    if unit in (None, "year", "month") or (is_ambiguous and not column.unit):
        raise InputError(f"its column {column.label} has no definite unit. {_NAME_FORMAT}")
    return calendar.seconds_per(unit or "") * numbers


def _parse_seconds(cell: str, is_mm_ss: bool = False) -> float:
    """Parse 2:30 PM, 36:00:00, 1 days 12:00:00, PT36H or 90 min."""
    if is_mm_ss and (match := re.fullmatch(r"(\d+):([0-5]\d(?:[.,]\d+)?)", cell)):
        return 60 * int(match[1]) + syntax.parse_number(match[2])
    if match := syntax.CLOCK.fullmatch(cell):
        hours, minutes, seconds, half = match.groups("0")[:4]
        hour = int(hours) if half == "0" else int(hours) % 12 + 12 * (half in "pP")
        return 3600 * hour + 60 * int(minutes) + syntax.parse_number(seconds)
    if (match := syntax.QUANTITY.fullmatch(cell)) and not match[1]:
        unit = calendar.unit_called(match[4] or ("s" if cell == "0" else ""))
        scale = calendar.seconds_per(unit) if unit and unit != "month" else np.nan
        return scale * syntax.parse_number(match[2])
    is_duration = _DURATION.fullmatch(cell)
    return pd.to_timedelta(cell, errors="coerce").total_seconds() if is_duration else np.nan


def _parse_offset(cell: str, start: datetime | None) -> float:
    match = syntax.CLOCK.fullmatch(cell)
    return calendar.parse_utc_offset(match["zone"], start) if match and match["zone"] else np.nan


def parse_dates(columns: list[Column], date_format: str | None, start: Any) -> tuple[Any, Floats]:
    """Return the local dates in one column or in its parts, and their UTC offsets or NaN."""
    column, no_offsets = columns[0], np.full(len(columns[0].lines), np.nan)
    if len(columns) > 1:
        year, *month, day = (part.get_numbers() for part in columns)
        first = pd.DataFrame({"year": year, "month": month[0] if month else 1, "day": 1})
        first = pd.to_datetime(first, errors="coerce").to_numpy("M8[us]")
        stamps = first + np.rint(86400e3 * (day - 1)).astype("m8[ms]")
        period = "M8[M]" if month else "M8[Y]"
        columns[-1].reject(stamps.astype(period) != first.astype(period), "No such date exists.")
        return stamps, no_offsets
    if column.kind == "M":
        return _split_offsets(column.typed)
    if date_format is None and _holds_serial_dates(column):
        milliseconds = np.rint(86400e3 * column.get_numbers()).astype("m8[ms]")
        return np.datetime64("1899-12-30", "us") + milliseconds, no_offsets
    if date_format == "%s":  # Unix times
        return _split_offsets(pd.to_datetime(column.get_numbers(), unit="s", utc=True))
    codes, cells = column.factorized
    if date_format is None and column.is_numeric:
        cells = [_COMPACT.sub(r"\1-\2-\3 \4:\5:\6", cell).rstrip(" :") for cell in cells]
    with suppress(ValueError, re.error):  # it fails for mixed formats or zones, and for gaps
        has_zones = "%z" in (date_format or "").lower()
        index = pd.to_datetime(cells, format=date_format or "ISO8601", utc=has_zones)
        return _split_offsets(index[codes])
    parts = pd.Series(cells).str.extract(f"^(?:{syntax.DATE.pattern})$", re.IGNORECASE)
    days = _parse_days(column, parts.day.dropna().drop_duplicates(), date_format, start)
    seconds = {clock: _parse_seconds(clock) for clock in parts.clock.dropna().unique()}
    zones = {zone: calendar.parse_utc_offset(zone, start) for zone in parts.zone.dropna().unique()}
    stamps = days.reindex(parts.day).to_numpy("M8[us]")
    stamps = stamps + pd.to_timedelta(parts.clock.map(seconds).fillna(0), "s").to_numpy("m8[us]")
    is_invalid = [not syntax.MISSING.fullmatch(cell) for cell in cells] & np.isnat(stamps)
    column.reject(is_invalid[codes], f"That is no date like the others. {_SET_FORMAT}")
    return stamps[codes], parts.zone.map(zones).to_numpy(float)[codes]


def _split_offsets(index: Any) -> tuple[Any, Floats]:
    local = index.tz_localize(None)
    offsets = (local - index.tz_convert(None)).total_seconds() if index.tz else np.nan
    return local.to_numpy("M8[us]"), np.full(len(index), offsets)


def _parse_days(column: Column, days: Any, date_format: str | None, start: Any) -> Any:
    """Parse the Series `days` in the one order of day, month and year that fits them all."""
    days = days.set_axis(days)

    def normalize(text: str) -> str:
        return re.sub(r"[-/., ]+", "-", re.sub(r"([A-Za-z]{3})[A-Za-z]*", r"\1", text))

    def parse(*formats: str) -> Any:
        result, cells = pd.Series(pd.NaT, days, "M8[us]"), days.map(normalize)
        for code in ("%Y-%m-%d", "%d-%b-%Y", "%d-%b-%y", "%b-%d-%Y", "%Y-%m", *formats):
            with suppress(ValueError, re.error):  # the user's format may be invalid
                result = result.fillna(pd.to_datetime(cells, format=code, errors="coerce"))
        return result

    if date_format:
        return parse(normalize(re.sub(r"[ T,]*%[HI].*", "", date_format)))
    orders = {"day": parse("%d-%m-%Y", "%d-%m-%y")}
    if not days.str.contains(r"\d\.\d").any():  # with points, the month is never first
        orders["month"] = parse("%m-%d-%Y", "%m-%d-%y")
    valid = {first: result for first, result in orders.items() if result.notna().all()}
    by_year = parse("%y-%m-%d")
    if days.str.fullmatch(r"\d\d\D\d\d\D\d\d").all() and by_year.notna().all():
        results = (by_year, *valid.values()) if start else ()
        years = [(result.dt.year - start.year).abs().max() for result in results]
        is_excluded = years[0] > max(1, 2 * min(years)) if start else "-" not in "".join(days)
        valid = valid if is_excluded and valid else {"year": by_year} | (valid or orders)
    best = min((valid or orders).values(), key=lambda result: result.isna().sum())
    for result in valid.values():
        hint = f"It may have the {' or the '.join(valid)} first. {_SET_FORMAT}"
        if differing := tuple(days[result != best]):
            column.reject(column.map_cells(methodcaller("startswith", differing)), hint)
    return best


def _find_header_zone(column: Column) -> str | None:
    text = f"{column.label} {column.unit_cell}"
    names = (match[0] for match in _ZONE_IN_HEADER.finditer(text))  # Date/Time is none
    names = (n for n in names if "/" not in n or n.isupper() or n in available_timezones())
    return next(names, None)


def convert_zones(stamps: Any, offsets: Floats, columns: list[Column], start: datetime) -> Any:
    """Convert to the zone of `start`. Where `offsets` is NaN, `columns` may state the zone."""
    for column in columns:
        is_zone = column.is_named(_ZONE_COLUMN)
        codes, names = column.factorized if is_zone else (0, [_find_header_zone(column) or ""])
        for code, name in enumerate(names):
            rows = np.isnan(offsets) & (codes == code)
            if "/" in name and name in available_timezones():
                local = pd.DatetimeIndex(stamps).tz_localize(name, "NaT", "NaT")
                hint = f"The clocks change then in {name}. Add a column utc_offset."
                column.reject(rows & local.isna() & ~np.isnat(stamps), hint)
                offsets = np.where(rows, _split_offsets(local)[1], offsets)
            elif not syntax.MISSING.fullmatch(name):
                # tz_cd is the column of the United States Geological Survey.
                zone = {"CST": "-6", "AST": "-4"}.get(name) if column.label == "tz_cd" else None
                offsets = np.where(rows, calendar.parse_utc_offset(zone or name, start), offsets)
    if start.tzinfo is None and not np.isnan(offsets).all():
        hint = 'Add its own, as in time.start = "2024-05-01T00:00:00+02:00", or Z for UTC.'
        raise InputError(f"its times have a time zone, and the start has none. {hint}")
    start_offset = pd.Timedelta(start.utcoffset() or 0).total_seconds()
    return stamps + np.nan_to_num(start_offset - offsets).astype("m8[s]")
