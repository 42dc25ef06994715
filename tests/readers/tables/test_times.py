"""The times of a table's rows. Most tables have two readings at one point."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

from fracopt import InputError, read_field, read_sensors

HOURS = {"unit": "hour"}
MIDNIGHT = {"start": "2024-05-07T00:00:00", "unit": "hour"}
MORNING = {"start": "2024-05-07T08:00:00", "unit": "hour"}
IN_UTC = {"start": "2024-05-07T00:00:00Z", "unit": "hour"}
DAY = "2024-05-07"


def make_table(labels, *rows):
    return f"x,y,conc,{labels}\n" + "".join(f"0.2,0.3,{n}.5,{r}\n" for n, r in enumerate(rows))


def make_dated_table(labels, *rows):
    return make_table(f"date,{labels}", *(f"{DAY},{row}" for row in rows))


# The table and its keys. The measurements are at t = 9.5 and 14.25.
VALID = {
    "minutes": (make_table("year,month,day,hour,min", "2024,5,7,9,30", "2024,5,7,14,15"), MIDNIGHT),
    "seconds": (make_dated_table("hr,min,sec", "9,29,60", "14,15,0"), MIDNIGHT),
    "hours first": (make_table("elapsed (h:min)", "9:30", "14:15"), HOURS),
    "named minutes": (
        make_dated_table("hour,min", "9,30", "14,15"),
        MIDNIGHT | {"time": ["date", "hour", "min"]},
    ),
    "no date": (make_table("hour,minute", "9,30", "14,15"), MIDNIGHT),
    "day of the year": (make_table("year,doy,hhmm", "2024,128,930", "2024,128,1415"), MIDNIGHT),
    "AM and PM": (make_dated_table("time,AM/PM", "9:30,AM", "2:15,PM"), MIDNIGHT),
    "named without PM": (
        make_dated_table("hour,half", "9.5,a.m.", "2.25,p.m."),
        MIDNIGHT | {"time": ["date", "hour"]},
    ),
    "French": (make_dated_table("heure", "9h30", "14h15"), MIDNIGHT),
    "German": (make_dated_table("Zeit", "9:30 Uhr", "14:15 Uhr"), MIDNIGHT),
    "digits": (make_table("datetime", "202405070930", "202405071415"), MIDNIGHT),
    "serial numbers": (make_table("Date", 45419 + 9.5 / 24, 45419 + 14.25 / 24), MIDNIGHT),
    "a serial and a clock": (make_table("date,time", "45419,9:30", "45419,14:15"), MIDNIGHT),
    "the year last": (
        make_table("date", "07-05-24 9:30", "07-05-24 14:15"),
        MIDNIGHT | {"date_format": "%d-%m-%y"},
    ),
    "the year first": (
        make_table("date", "24-05-07 9:30", "24-05-07 14:15"),
        MIDNIGHT | {"date_format": "%y-%m-%d"},
    ),
    **{
        label: (make_table(label, 570, 855), HOURS)
        for label in (
            "time_min",
            "t_min",
            "time/min",
            "Elapsed Time (min)",
            "minutes",
            "Zeit [min]",
        )
    },
    "without a unit of t": (make_table("time_h", 9.5, 14.25), {}),
    "milliseconds": (make_table("time (ms)", 34200000, 51300000), HOURS),
    "msec": (make_table("time_msec", 34200000, 51300000), HOURS),
    "weeks": (make_table("t [weeks]", 9.5 / 168, 14.25 / 168), HOURS),
    "months": (make_table("time (months)", 114, 171), {"unit": "year"}),
    "units in the cells": (make_table("time", "570 min", "14.25 h"), HOURS),
    "elapsed": (make_table("Elapsed", "09:30:00", "14:15:00"), MORNING),
    "minutes first": (make_table("time (mm:ss)", "9:30", "14:15"), {"unit": "minute"}),
    "hours or minutes": (make_table("elapsed", "9:30", "14:15"), HOURS),
    "from midnight": (make_table("time", "09:30:00", "14:15:00"), HOURS),
    "pandas": (make_table("time", "0 days 09:30:00", "0 days 14:15:00"), MORNING),
    "ISO durations": (make_table("time", "PT9H30M", "P0DT14H15M0S"), MORNING),
    "a zone in the header": (
        make_table("time (UTC)", f"{DAY} 07:30", f"{DAY} 12:15"),
        MIDNIGHT | {"start": f"{DAY}T00:00+02:00"},
    ),
    "HOBO": (
        make_table('"Date Time, GMT-04:00"', "05/07/24 05:30:00 AM", "05/07/24 10:15:00 AM"),
        IN_UTC | {"date_format": "%m/%d/%y"},
    ),
    "a zone over the clock": (make_dated_table("Time (Europe/Berlin)", "11:30", "16:15"), IN_UTC),
    "a zone in a name": (make_dated_table("time_utc", "9:30", "14:15"), IN_UTC),
    "mixed offsets": (make_table("time", f"{DAY}T11:30+02:00", f"{DAY}T14:15Z"), IN_UTC),
    "Unix": (make_table("timestamp", 1715074200, 1715091300), IN_UTC | {"date_format": "%s"}),
    "USGS": (make_table("datetime,tz_cd", f"{DAY} 03:30,CST", f"{DAY} 09:15,CDT"), IN_UTC),
    "offsets": (make_dated_table("time,utc_offset", "11:30,2", "10:45,-3.5"), IN_UTC),
    "a zone in the clock": (make_dated_table("time", "11:30 CEST", "15:15 CET"), IN_UTC),
    "a zone in the date": (make_table("time", f"{DAY} 11:30 CEST", f"{DAY} 10:15 GMT-4"), IN_UTC),
}


@pytest.mark.parametrize("name", VALID)
def test_valid_times(name, read_text):
    text, keys = VALID[name]
    sensors = read_text(text, **keys)
    np.testing.assert_allclose(sensors.times, [9.5, 14.25], rtol=1e-14)
    assert sensors.values.tolist() == [0.5, 1.5]


INVALID = {
    "column doy seems to hold": (make_table("doy", 128, 129), MIDNIGHT | {"time": "doy"}),
    "column year has no definite unit": (
        make_table("year,day", "2024,128", "2024,129"),
        MIDNIGHT | {"time": ["year", "day"]},
    ),
    "'42' in the column 'hour'.*time =": (
        make_table("date,hour", f"{DAY},6", "2024-05-08,42"),
        MIDNIGHT,
    ),
    "columns date, minutes.*time =": (make_dated_table("minutes", 0, 30), MORNING),
    "columns date, sample_time": (make_dated_table("sample_time", "0930"), MIDNIGHT),
    "column time seems to hold": (make_table("time", 45429.25, 45429.5), MIDNIGHT),
    "column date seems.*date_format": (make_table("date", 240507, 240508), MIDNIGHT),
    "column year seems": (make_table("year", 2024, 2025), MIDNIGHT),
    "'hours since 2024-05-06' is no unit": (
        make_table("time (hours since 2024-05-06)", 1),
        MIDNIGHT,
    ),
    "line 3 has 'AM'": (make_dated_table("time,m", "9:30,AM", "14:15,AM"), MIDNIGHT),
    "'24-05-07'.*the year or": (make_table("date", "24-05-07", "24-05-08"), MIDNIGHT),
    "'24/05/07'.*the year or": (make_table("date", "24/05/07", "24/05/08"), MIDNIGHT),
    "the start has none.*time.start": (make_dated_table("time_utc", "9:30", "14:15"), MIDNIGHT),
    "line 3.*pass midnight": (make_table("time", "23:30:00", "00:30:00"), MIDNIGHT),
    "line 4.*pass midnight": (make_table("time", "12:00", "18:00", "09:00"), HOURS),
    "line 3 has '0.5'.*midnight": (make_table("hour", 23, 0.5), HOURS),
    "hour has no definite unit": (make_dated_table("hour", "9.30", "14.15"), MIDNIGHT),
    "clocks change": (make_table("time (Europe/Berlin)", "2024-10-27 02:30"), IN_UTC),
    "shift has 'early', 'late'": (make_dated_table("shift", "early", "late"), MIDNIGHT),
    "time .months., months differ": (make_table("time (months)", 1, 2), HOURS),
    "'ticks' is no unit of time": (make_table("time (ticks)", 1, 2), HOURS),
    "time.unit": (make_table("time", "00:30:00", "01:00:00"), {}),
    "times of day, but no dates.*elapsed": (make_table("time", "00:30:00", "01:00:00"), MORNING),
    "zone 'IST' is unknown, or has several": (
        make_dated_table("time", "9:30 IST", "9:45 IST"),
        IN_UTC,
    ),
    "zone 'EST/EDT'": (make_dated_table("Time (EST/EDT)", "9:30", "9:45"), IN_UTC),
    "columns day, time": (make_table("day,time", "1,9:30", "2,9:30"), HOURS),
    "time of day already": (make_table("date,time", f"{DAY} 12:00,9:30"), MIDNIGHT),
    "zone 'XYZ'": (make_dated_table("time,tz", "9:30,XYZ", "9:45,XYZ"), IN_UTC),
    "'noon' in the column 'time'": (make_dated_table("time", "9:30", "9:45", "noon"), MIDNIGHT),
    "date has 2 times.*time.start": (make_table("date", 45429, 45430), {}),
    "Unix times": (make_table("timestamp", 1715040000, 1715043600), MIDNIGHT),
}


@pytest.mark.parametrize("cause", INVALID)
def test_invalid_times_raise(cause, read_text):
    text, keys = INVALID[cause]
    with pytest.raises(InputError, match=cause):
        read_text(text, **keys)


@pytest.mark.parametrize(
    ("cells", "meaning"),
    [
        (["0930", "1415"], "930 is 9:30"),
        ([9.5 / 24, 14.25 / 24], "0.5 is noon"),
        ([9.5, 14.25], "9.5 is 9:30"),
        ([9.3, 14.15], "9.30 is 9:30"),
    ],
)
def test_hint_for_numeric_time_of_day(cells, meaning, read_text):
    with pytest.raises(InputError, match="columns date, time"):
        read_text(make_dated_table("time", *cells), **MIDNIGHT)
    with pytest.raises(InputError) as error:
        read_text(make_dated_table("time", *cells), time=["date", "time"], **MIDNIGHT)
    name = re.search(f'"([^"]+)" if {meaning}', str(error.value))[1]
    np.testing.assert_allclose(
        read_text(make_dated_table(name, *cells), **MIDNIGHT).times, [9.5, 14.25]
    )


def test_milliseconds_beside_a_date(read_text):
    text = make_table("time,ms", f"{DAY} 00:00:05,0", f"{DAY} 00:00:05,250")
    assert read_text(text, time=["time", "ms"], **MIDNIGHT | {"unit": "second"}).times.tolist() == [
        5,
        5.25,
    ]


def test_start_disambiguates_two_digit_year(read_text):
    assert read_text(make_table("date", "13/05/24", "14/05/24"), **MIDNIGHT).times.tolist() == [
        144,
        168,
    ]


def test_time_like_names_of_other_columns(read_text):
    assert read_text("x,y,minutes\n0.2,0.3,5\n0.4,0.3,7\n", name="minutes").values.tolist() == [
        5,
        7,
    ]
    assert read_text("x,y,t_min,t_max\n0.2,0.3,5,9\n", name="t_max", **HOURS).times is None
    text = make_dated_table("hour,mean,min,max", "9,4,3,5")
    assert read_text(text, name="conc", **MIDNIGHT).times.tolist() == [9]


@pytest.mark.parametrize("style", ["[h]:mm:ss", "h:mm:ss"])
def test_durations_in_a_workbook(style, square, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["x", "y", "conc", "time"])
    for hours in (0.5, 36):
        book.active.append([0.2, 0.3, hours, hours / 24])
        book.active.cell(book.active.max_row, 4).number_format = style
    book.save(tmp_path / "lab.xlsx")
    assert read_sensors(tmp_path / "lab.xlsx", square, **MORNING).times.tolist() == [0.5, 36]


def test_timedeltas_in_a_data_frame(square):
    hours = [-0.5, 0.5, 36]
    frame = pd.DataFrame({"x": 0.2, "y": 0.3, "c": hours}, pd.to_timedelta(hours, "h"))
    assert read_sensors(frame, square, **MORNING).times.tolist() == hours


def test_field_times_are_converted(square, tmp_path):
    def read_series(label):
        rows = [f"{t},{x},{y},{t + x}\n" for t in (0, 500) for x in (0, 1) for y in (0, 1)]
        (tmp_path / "f.csv").write_text(f"{label},x,y,f\n" + "".join(rows))
        return read_field(tmp_path / "f.csv", square, unit="second")

    assert read_series("t (ms)").times.tolist() == [0, 0.5]
    assert read_series("time_min").times.tolist() == [0, 30000]
    with pytest.raises(InputError, match="'ticks' is no unit"):
        read_series("t (ticks)")
