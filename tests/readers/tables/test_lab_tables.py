"""Tables as laboratories and loggers give them. Each test knows what its table holds."""

import logging
import re
import zipfile
from datetime import date, datetime, time

import numpy as np
import openpyxl
import pandas as pd
import pytest

from fracopt import FracoptWarning, InputError, read_field, read_sensors
from fracopt.cli import main
from fracopt.readers.tables import formats

POINTS = [[0.2, 0.3], [0.7, 0.4], [0.5, 0.8]]
VALUES = [1.5, 2.5, 4.0]
PLAIN = "well,x,y,conc\nA,0.2,0.3,1.5\nB,0.7,0.4,2.5\nC,0.5,0.8,4.0\n"
WELLS = "Well,x,y,aquifer\nC,0.5,0.8,lower\nA,0.2,0.3,upper\nB,0.7,0.4,upper\nD,0.1,0.1,upper\n"
DROP = {"non_detects": "drop"}
CALENDAR = {"start": "2024-02-28T00:00:00", "unit": "hour"}


def add_column(label, *cells, text=PLAIN):
    return "".join(f"{a},{b}\n" for a, b in zip(text.splitlines(), [label, *cells], strict=True))


def add_units(unit):
    return "\n".join(line + unit * (line[0] != "w") for line in PLAIN.splitlines())


TWO_SUBSTANCES = add_column("substance", *["Br"] * 3) + "A,0.2,0.3,9,Cl\nB,0.7,0.4,8,Cl\n"
TWO_DATES = add_column("sampled", *["13.05.2024"] * 3) + "A,0.2,0.3,9,14.05.2024\n"
# The text, the keys, and the warning. Each holds POINTS and VALUES.
VALID = {
    "numbered wells": (PLAIN.replace("A,", "#1,").replace("C,", "#3,"), {}, None),
    "only numbered wells": ("#1,0.2,0.3,1.5\n#2,0.7,0.4,2.5\n#3,0.5,0.8,4\n", {}, None),
    "a comment among rows": (PLAIN + "# 3 wells, 2024\n", {}, None),
    "mean under the numbers": (
        "x,y,c\n0.2,0.3,1.5\n0.7,0.4,2.5\n0.5,0.8,4\nMean,,2\n",
        {},
        "1 of its 4 rows",
    ),
    "total as a category": (add_column("fraction", "Total", "Total", "Total"), {}, None),
    "units": (add_units(" mg/L"), {}, None),
    "units without a blank": (add_units("µg/m³"), {}, None),
    "non-detects": (PLAIN + "D,0.1,0.1,<0.01\nE,0.1,0.2,n.d.\n", DROP, None),
    "a non-detect first": (PLAIN.replace("conc\n", "conc\nD,0.1,0.1,< 1\n"), DROP, None),
    "qualifiers": (add_column("flag", "", "J", "") + "D,0.1,0.1,0.01,U\n", DROP, None),
    "signs": (add_column("s", "", "", "=") + "D,0.1,0.1,0.01,<\n", DROP, None),
    "no coordinates": (PLAIN + "D,-9999,-9999,3\n", {"no_data": -9999}, None),
    "total without coordinates": (PLAIN + "Total,,,8\n", {}, "1 of its 4 rows.*line 5"),
    "all substances": (add_column("analyte", "Br", "Br", "Cl"), {"select": {"analyte": "*"}}, None),
    "trailing separators": (PLAIN.replace("\n", ",,\n") + ",,,,,\n", {}, None),
    "a comment between rows": ("# survey\n" + PLAIN.replace("B,", "# new pump\nB,"), {}, None),
    "no data as declared": (PLAIN + "D,0.1,0.1,-1\n", {"no_data": -1}, None),
    "years": ("x,y,2019,2020\n0.2,0.3,1,1.5\n0.7,0.4,1,2.5\n0.5,0.8,1,4\n", {"name": 2020}, None),
    "savetxt": (
        "# id, y, x, conc\n0 0.3 0.2 1.5\n1 0.4 0.7 2.5\n2 0.8 0.5 4\n",
        {},
        None,
    ),
    "savetxt with commas": ("# y x c\n0.3,0.2,1.5\n0.4,0.7,2.5\n0.8,0.5,4\n", {}, None),
    "one substance": (TWO_SUBSTANCES, {"select": {"Substance": "br"}}, None),
    "one date": (TWO_DATES, {"select": {"sampled": date(2024, 5, 13)}}, None),
    "dates up to": (TWO_DATES, {"select": {"sampled": {"to": "2024-05-13"}}}, None),
    "a range": (PLAIN + "D,0.1,0.1,0\n", {"select": {"conc": {"from": 1}}}, None),
    "a list": (PLAIN + "D,0.1,0.1,7\n", {"select": {"well": ["A", "B", "C"]}}, None),
    "layers of rock": (add_column("unit", "sand", "clay", "sand"), {}, None),
    "joined": ("well;conc\na;1,5\nB;2,5\nC;4\n", {"wells": WELLS}, None),
    "joined by other headings": ("Station ID,c\nA,1.5\nB,2.5\nC,4\n", {"wells": WELLS}, None),
    "joined by numbers": (
        "well,c\n7,1.5\n8,2.5\n9,4\n",
        {"wells": "id,well,x,y\n7,009,0.5,0.8\n8,007,0.2,0.3\n9,008,0.7,0.4\n"},
        None,
    ),
    "joined by a shared label": (
        "Pegel,c\n1,1.5\n2,2.5\n3,4\n",
        {"wells": "Pegel,x,y\n3,0.5,0.8\n1,0.2,0.3\n2,0.7,0.4\n"},
        None,
    ),
    "a row of empty units": (PLAIN.replace("conc\n", "conc\n,-,-,-\n"), {}, None),
    "a blank": (
        "well,c\nA,1.5\nB,2.5\nblank,0\nC,4\n",
        {"wells": WELLS},
        "no location for 'blank'",
    ),
    "chosen by the second table": (
        "well,c\nA,1.5\nB,2.5\nC,4\nD,5\n",
        {"wells": WELLS.replace("0.1,upper", "0.1,dry"), "select": {"aquifer": ["upper", "lower"]}},
        None,
    ),
    "a column a sensor": ("A (m),B (m),C (m),pump\n1.5,2.5,4,7\n", {"wells": WELLS}, "pump"),
}


@pytest.mark.parametrize("name", VALID)
def test_valid_tables(name, read_text):
    text, keys, warning = VALID[name]
    sensors = read_text(text, warning, **keys)
    assert sensors.points.tolist() == POINTS
    assert sensors.values.tolist() == VALUES
    assert sensors.times is None and sensors.sigma is None


DATED = add_column("date", "2024-02-28", "2024-02-29", "2024-03-01")
INVALID = {
    "columns conc .in mg/L., depth.*name": (
        add_column("depth", 1, 2, 3, text=add_units(" mg/L")),
        {},
    ),
    "columns conc, depth": ("x,y,conc,depth\n0.2,0.3,<1,5\n0.7,0.4,<2,6\n", {}),
    "columns c, depth": ('x,y,c,depth\n0.2,0.3,"1,234.5",5\n0.7,0.4,~2,6\n', {}),
    "line 5, '#D,.*comment or a sensor": (PLAIN + "#D,0.1,0.1,7\n", {}),
    "line 5 has 'Total'.*select": (PLAIN + "Total,1.4,1.5,8\n", {}),
    "analyte has 'Br', 'Cl'": (add_column("analyte", "Br", "Br", "Cl"), {}),
    "'-9999' in the column 'x'.*no_data": (PLAIN + "D,-9999,-9999,3\n", {}),
    "line 3 has no well": ("well,c\nA,1\n,2\n", {"wells": WELLS}),
    "Einheit has 'mg/L', 'ug/L'": (add_column("Einheit", "mg/L", "ug/L", "mg/L"), {}),
    "well has 'A', 'A DUP' at the same": (PLAIN + "A DUP,0.2,0.3,1.6\n", {}),
    "'0'.*no detection limit": ("x,y,c,flag\n0.2,0.3,0,U\n", {"non_detects": "half"}),
    "data above the header": ("0.1,0.1,1\n0.2,0.2,2\nx,y,c\n0.3,0.3,3\n", {}),
    "'MW 01'.*spells it differently": (
        "well,c\nA,1\nMW 01,2\n",
        {"wells": WELLS.replace("B,", "MW-1,")},
    ),
    "2 row.s. are non-detects": ("x,y,conc\n0.2,0.3,<1\n0.7,0.4,<2\n", {}),
    "line 5 has '2 µg/L'": (add_units(" mg/L") + "\nD,0.1,0.1,2 µg/L", {}),
    "line 2 has '0.2 W'": ("x,y,c\n0.2 W,0.3,1\n", {}),
    "substance has 'Br', 'Cl'.*select": (TWO_SUBSTANCES, {}),
    "units has 'mg/L', 'ug/L'": (add_column("units", "mg/L", "ug/L", "mg/L"), {}),
    "sampled has 2 times.*time.start.*select": (TWO_DATES, {}),
    "date has 2 times": (
        "x,y,c,date,hour\n0.2,0.3,1,2024-01-01,6\n0.2,0.3,2,2024-01-02,6\n",
        {},
    ),
    "substance = 'I'. It has 'Br', 'Cl'": (TWO_SUBSTANCES, {"select": {"substance": "I"}}),
    "select must give": (PLAIN, {"select": {"conc": {"above": 1}}}),
    "day or the month first": (add_column("date", *["01/03/2024"] * 3), CALENDAR),
    "line 4 has '30.02.2024'": (
        add_column("date", "28.02.2024", "1.3.2024", "30.02.2024"),
        CALENDAR,
    ),
    "line 3 has no date": (DATED.replace("2024-02-29", ""), CALENDAR),
    "columns date, analysed": (add_column("analysed", *["2024-04-01"] * 3, text=DATED), CALENDAR),
    "columns date, time": (add_column("time", 600, 1800, 600, text=DATED), CALENDAR),
    "'600' in the column 'hour'": (add_column("hour", 600, 1800, 600, text=DATED), CALENDAR),
    "the start has none": (DATED.replace("28", "28T01:00Z").replace("29", "29T01:00+01"), CALENDAR),
    "has dates.*time.start": (DATED, {"time": "date"}),
    "start needs unit": (DATED, {"start": "2024-01-01"}),
    "no location for 'X', 'Y'": ("well,c\nX,1\nY,2\n", {"wells": WELLS}),
    "'A' has two locations": ("well,c\nA,1\n", {"wells": WELLS + "A,0.9,0.9,upper\n"}),
    "shares no column of names": ("P,Q\n1,2\n", {"wells": WELLS}),
    "both it and .* have x, y": (PLAIN, {"wells": WELLS}),
    "line 5 has '0'.*no logarithm": (PLAIN + "D,0.1,0.1,0\n", {"transform": "log"}),
    "line 5 has '0'.*sigma is 0": (PLAIN + "D,0.1,0.1,0\n", {"sigma": "5%"}),
    "no column 'err'": (PLAIN, {"sigma": "err"}),
    "greater than 0": (PLAIN, {"sigma": "-5%"}),
    "sheet is for a workbook": (PLAIN, {"sheet": "Results"}),
    "must be a code page": (PLAIN, {"encoding": "klingon"}),
}


@pytest.mark.parametrize("cause", INVALID)
def test_invalid_tables_raise(cause, read_text):
    text, keys = INVALID[cause]
    with pytest.raises(InputError, match=cause):
        read_text(text, **keys)


def test_repeated_points_require_select_unless_they_are_replicates(read_text):
    repeats = "A,0.2,0.3,1.6,{0}\nB,0.7,0.4,2.6,{0}\nC,0.5,0.8,4.1,{0}\n"
    text = add_column("screen", *["top"] * 3) + repeats.format("base")
    with pytest.raises(InputError, match=r"screen has 'top', 'base'.*select"):
        read_text(text)
    assert len(read_text(text, select={"screen": "*"}).values) == 6
    assert len(read_text(add_column("replicate", *"aaa") + repeats.format("b")).values) == 6


def test_values_near_the_others_are_no_markers(read_text):
    assert read_text(PLAIN.replace("1.5", "999").replace("2.5", "870")).values[0] == 999
    assert read_text(PLAIN.replace("1.5", "-9999"), no_data=[]).values[0] == -9999


# The columns, their rows, and further keys. They are 6, 42 and 54.5 hours after the start.
TIMES = {
    "iso": ("time", "2024-02-28T06:00 2024-02-29T18:00:00 2024-03-01T06:30", {}),
    "date and hour": ("date,hour", "2024-02-28,6 2024-02-29,18 2024-03-01,6.5", {}),
    "date and clock": ("Datum,Zeit", "28.2.24,6:00 29.2.24,18:00 1.3.24,06:30:00", {}),
    "american": ("when", "2/28/2024_6:00_AM 2/29/2024_6:00_PM 3/1/2024_6:30_AM", {}),
    "british": ("when", "28/02/2024_06:00 29/02/2024_18:00 01/03/2024_06:30", {}),
    "month's name": ("d,hour,minute", "28-Feb-2024,6,0 29-FEB-24,18,0 1_March_2024,6,30", {}),
    "compact": ("date,hour", "20240228,6 20240229,18 20240301,6.5", {}),
    "parts": ("year,month,day,hour", "2024,2,28,6 2024,2,29,18 2024,3,1,6.5", {}),
    "named": (
        "a,b,c",
        "2024-02-28,06:00,2025-01-01 2024-02-29,18:00,2025-01-01 2024-03-01,06:30,2025-01-01",
        {"time": ["a", "b"]},
    ),
    "format": ("w", "24059-0600 24060-1800 24061-0630", {"time": "w", "date_format": "%y%j-%H%M"}),
    "zones": (
        "time",
        "2024-02-28T04:00Z 2024-02-29T17:00+01:00 2024-03-01T06:30",
        {"start": "2024-02-28T00:00:00+02:00"},
    ),
    "another unit": ("time (min)", "360 2520 3270", {}),
    "days and hours": ("day,hour", "0,6 1,18 2,6.5", {"time": ["day", "hour"]}),
    "t beside dates": ("t,date", "6,2024-02-28 42,2024-02-29 54.5,2024-03-01", {}),
    "hours that run on": (
        "hour,date",
        "6,2024-02-28 42,2024-02-29 54.5,2024-03-01",
        {"start": None, "unit": None, "time": "hour"},
    ),
}


@pytest.mark.parametrize("name", TIMES)
def test_times(name, read_text):
    labels, rows, keys = TIMES[name]
    text = add_column(labels, *(row.replace("_", " ") for row in rows.split()))
    sensors = read_text(text, name="conc", **CALENDAR | keys)
    np.testing.assert_allclose(sensors.times, [6, 42, 54.5], rtol=1e-14)


def test_the_hour_of_a_survey_is_no_time(read_text):
    assert read_text(add_column("hour", 6, 7, 8, text=DATED)).times is None


def test_the_order_of_day_and_month(read_text):
    text = add_column("date", *["01/03/2024"] * 3)
    assert read_text(text, date_format="%d/%m/%Y %H:%M", **CALENDAR).times[0] == 48


def test_a_logger_with_a_column_for_each_sensor(read_text, caplog):
    text = "Logger 7\ntime,1,2\n2024-02-28 06:00,1.5,2.5\n2024-02-28 07:00,1.6,\n"
    with caplog.at_level(logging.INFO, "fracopt"):
        sensors = read_text(text, "1 of its 4", "well,x,y\n2,0.7,0.4\n1,0.2,0.3\n", **CALENDAR)
    actual = np.c_[sensors.points, sensors.times, sensors.values].tolist()
    assert actual == [[0.2, 0.3, 6, 1.5], [0.2, 0.3, 7, 1.6], [0.7, 0.4, 6, 2.5]]
    assert sensors.labels["well"] == ["1", "1", "2"]
    assert "3 of 4 rows; coordinates x, y; values value; times time" in caplog.text


TEN_PERCENT = [0.15, 0.25, 0.4]
SIGMAS = {
    "named": (add_column("err", *TEN_PERCENT), {"name": "conc", "sigma": "err"}, TEN_PERCENT),
    "share": (PLAIN, {"sigma": "10 %"}, TEN_PERCENT),
    "percent in the header": (add_column("uncertainty (%)", 10, 10, 10), {}, TEN_PERCENT),
    "percent as a word": (add_column("sd_pct", 10, 10, 10), {}, TEN_PERCENT),
    "percent in the cells": (add_column("sd", "10%", "10 %", "10%"), {}, TEN_PERCENT),
    "percent in a row of units": (
        add_column("sd", 10, 10, 10).replace("sd\n", "sd\n,m,m,mg/L,%\n"),
        {},
        TEN_PERCENT,
    ),
    "a share fills gaps": (add_column("sd", 0.15, "", 0.4), {"sigma": "10%"}, TEN_PERCENT),
    "log of a column": (add_column("sd", *TEN_PERCENT), {"transform": "log"}, [0.1] * 3),
    "log of a share": (PLAIN, {"sigma": "10%", "transform": "log"}, [0.1] * 3),
    "log10 of a share": (PLAIN, {"sigma": "10%", "transform": "log10"}, [0.043429448] * 3),
    "log of a number": (PLAIN, {"sigma": 0.3, "transform": "log"}, [0.3] * 3),
}


@pytest.mark.parametrize("name", SIGMAS)
def test_sigmas(name, read_text):
    text, keys, expected = SIGMAS[name]
    sensors = read_text(text, **keys)
    np.testing.assert_allclose(sensors.sigma, expected)
    transform = getattr(np, keys.get("transform", "asarray"))
    np.testing.assert_allclose(sensors.values, transform(VALUES))


def test_ambiguous_sigma_units_raise(read_text):
    def add_sigma(label, value_label="conc"):
        return add_column(label, 1, 1, 1).replace("conc", value_label)

    for labels in (("sd (%)", "moisture (%)"), ("rel. uncertainty", "conc")):
        with pytest.raises(InputError, match="ambiguous unit"):
            read_text(add_sigma(*labels))
    with pytest.raises(InputError, match=r"values are in mg/L, and sd .* is in µg/L"):
        read_text(add_sigma("sd (µg/L)", "conc (mg/L)"))
    assert read_text(add_sigma("absolute sigma (%)", "moisture (%)")).sigma.tolist() == [1, 1, 1]
    relative = read_text(add_sigma("relative sigma (%)", "moisture (%)"))
    np.testing.assert_allclose(relative.sigma, np.divide(VALUES, 100))


def test_labels_keep_their_text(read_text):
    cells = ["007", "1.50", "1e3"], ["NA", "TRUE", "−1\xa0m"]
    text = add_column("note", *cells[1], text=add_column("depth", *cells[0]))
    labels = read_text(text, name="conc").labels
    assert (labels["depth"], labels["note"]) == cells


def test_covariates_follow_selection_and_wide_tables(read_text):
    wells = "well;x;y;Altitude (m)\nB;0,7;0,4;20,5\nA;0,2;0,3;10\n"
    text = "t,A,B,rain\n0,1,2,7\n1,3,,8\n2,5,6,9\n"
    keys = {"covariates": ["altitude", "rain"], "select": {"t": {"from": 1}}}
    sensors = read_text(text, "1 of its 4", wells, **keys)
    assert sensors.values.tolist() == [3, 5, 6]
    assert [*map(float, sensors.labels["altitude"])] == [10, 10, 20.5]
    assert [*map(float, sensors.labels["rain"])] == [8, 9, 9]


@pytest.mark.parametrize(
    ("names", "page", "keys", "warning"),
    [
        (["Süd", "Größe", "Café"], "cp1252", {}, None),
        (["Møn", "Liège", "España"], "cp1252", {}, "cp1252, which gives 'Møn'"),
        (["Скважина северная", "Колодец у реки", "Родник"], "cp1251", {}, "cp1251"),
        (["Łódź", "Plzeň", "Győr"], "cp1250", {"encoding": "cp1250"}, None),
        (["観測井戸の北", "みなみの井戸", "東の泉"], "cp932", {}, "cp932"),
        (['"North\nfield"', "B", '"C, ""old""\r\nwell"'], "utf-8", {}, None),
    ],
)
def test_labels(names, page, keys, warning, read_text):
    text = PLAIN.replace("conc", '"conc\n(mg/L)"')
    for old, new in zip("ABC", names, strict=True):
        text = text.replace(f"\n{old},", f"\n{new},")
    sensors = read_text(text.encode(page), warning, name="conc", **keys)
    expected = ["North\nfield", "B", 'C, "old"\nwell'] if page == "utf-8" else names
    assert sensors.labels == {"well": expected}
    assert sensors.values.tolist() == VALUES


def test_ambiguous_code_page_warns(read_text):
    read_text(PLAIN.replace("A", "Plzeň").encode("cp1250"), "encoding = ")


@pytest.fixture
def book(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Report", None, "of 3 wells"])
    sheet = book.create_sheet("Results")
    rows = [
        ["Spring campaign", 2024],
        [],
        [None, "Well", "Date", "Time", "Conc\n(mg/L)", "sd"],
        [None, "A", date(2024, 2, 28), time(6), 1.5, 0.1],
        [None, None, datetime(2024, 2, 29), time(18), 2.5, 0.1],
        [None, "B", date(2024, 3, 1), time(6, 30), "4", 0.1],
        [None, "C", date(2024, 3, 1), time(7), "<0.01", 0.1],
    ]
    for row in rows:
        sheet.append(row)
    sheet.merge_cells("B4:B5")
    for cell in sheet["F"][3:]:
        cell.number_format = "0%"
    wells = book.create_sheet("Wells")
    for row in (
        ["well", "x", "y"],
        *([name, *point] for name, point in zip("ABC", POINTS, strict=True)),
    ):
        wells.append(row)
    book.save(tmp_path / "lab.xlsx")
    return book, tmp_path / "lab.xlsx"


def test_a_workbook(book, square, capsys):
    path = book[1]
    with pytest.raises(InputError, match=r"row 7.*non_detects"):
        read_sensors(path, square, "conc", locations=path, **CALENDAR)
    sensors = read_sensors(path, square, "conc", locations=path, **CALENDAR | DROP)
    assert sensors.points.tolist() == [POINTS[0], POINTS[0], POINTS[1]]
    actual = [sensors.values, sensors.sigma, sensors.times]
    np.testing.assert_allclose(actual, [VALUES, TEN_PERCENT, [6, 42, 54.5]])
    assert main(["info", str(path)]) == 0
    output = capsys.readouterr().out
    assert "sheet 'Wells'" in output and "1 non-detects" in output and "from 2024-02-28" in output


def test_invalid_workbooks_raise(book, square, monkeypatch):
    book, path = book
    with pytest.raises(InputError, match=r"no sheet 'Result'.*Results"):
        read_sensors(path, square, sheet="Result")
    book.copy_worksheet(book["Wells"])
    book["Results"]["E4"] = book["Results"]["E5"] = book["Results"]["E6"] = "=1+1"
    book.save(path)
    with pytest.raises(InputError, match="each of sheet 'Wells', sheet 'Wells Copy'"):
        read_sensors(path, square)
    with pytest.raises(InputError, match="formula in E4 has no stored result"):
        wells = {"file": path, "sheet": "Wells"}
        read_sensors(path, square, "conc", sheet="Results", locations=wells, **CALENDAR)
    monkeypatch.setattr(formats, "MAX_UNPACKED_BYTES", 1000)
    monkeypatch.setattr(openpyxl, "load_workbook", None)
    with pytest.raises(InputError, match="limit for a workbook"):
        read_sensors(path, square)


@pytest.mark.parametrize("calculate_on_load", [True, False])
def test_zero_results_count_only_in_a_calculated_workbook(calculate_on_load, square, tmp_path):
    book = openpyxl.Workbook()
    book.calculation.fullCalcOnLoad = calculate_on_load
    for row in (["x", "y", "c"], [0.2, 0.3, 1], [0.7, 0.4, "=1-1"]):
        book.active.append(row)
    book.save(tmp_path / "empty.xlsx")
    path = tmp_path / "zero.xlsx"
    with zipfile.ZipFile(tmp_path / "empty.xlsx") as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            target.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>0</v>", source.read(name)))
    if calculate_on_load:
        with pytest.raises(InputError, match="formula in C3"):
            read_sensors(path, square)
    else:
        assert read_sensors(path, square).values.tolist() == [1, 0]


def test_data_frames(square):
    when = pd.to_datetime(["2024-02-28 05:00", "2024-02-29 17:00", "2024-03-01 05:30"], utc=True)
    wide = pd.DataFrame({"A": [1 / 3, None, 3.0], "B": pd.array([4, 5, None], "Int64")}, when)
    wells = pd.DataFrame(POINTS, pd.Index([*"ABC"], name="well"), ["x", "y"])
    with pytest.warns(FracoptWarning, match="DataFrame: .*2 of its 6 rows.*row 1"):
        sensors = read_sensors(
            wide, square, locations=wells, start="2024-02-28T00:00+01", unit="hour"
        )
    assert sensors.values.tolist() == [1 / 3, 3, 4, 5]
    assert sensors.times.tolist() == [6, 54.5, 6, 42]
    corners = pd.DataFrame([[0, 0, 1], [1, 0, 3], [0, 1, 1], [1, 1, 3]], columns=["x", "y", "k"])
    assert read_field(corners, square)(np.array([[0.25], [0.5], [0]])) == pytest.approx(1.5)


def test_a_field_with_dates_and_a_second_table(square, tmp_path):
    (tmp_path / "at.csv").write_text("name,x,y\nP,0,0\nQ,1,0\nR,0,1\nS,1,1\n")
    (tmp_path / "rain.csv").write_text("date,P,Q,R,S\n2024-02-28,0,1,0,1\n2024-02-29,2,3,2,3\n")
    field = read_field(tmp_path / "rain.csv", square, locations=tmp_path / "at.csv", **CALENDAR)
    assert field(np.array([[0.25], [0.5], [0]]), 6) == pytest.approx(0.25 + 0.5)
    with pytest.raises(InputError, match="date has 2 times"):
        read_field(tmp_path / "rain.csv", square, locations=tmp_path / "at.csv")
