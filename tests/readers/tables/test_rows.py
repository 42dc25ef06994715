"""Which rows of a table are kept, and which column each cell falls in."""

import re
import tomllib

import pytest

from fracopt import InputError, read_sensors
from fracopt.readers.data_file import DataFile
from fracopt.readers.outlines.drawing import draw_points
from fracopt.readers.outlines.in_table import outline_in_table


def make_table(header, row, *cells):
    return header + "\n" + "".join(row.format(cell, n=n) + "\n" for n, cell in enumerate(cells, 1))


@pytest.mark.parametrize(
    ("header", "names"), [("x y c", [1, 2, 3]), ('"x" "y" "c"', ['"7"', '"2"', '"9"'])]
)
def test_row_names_without_a_label(header, names, read_text):
    sensors = read_text(make_table(header, "{} 0.{n} 0.5 {n}", *names))
    assert sensors.points[:, 0].tolist() == [0.1, 0.2, 0.3]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (make_table("x y c", "{} 0.{n} 0.5 {n}", 10, 20, 30), "line 2 has 4 columns, not 3"),
        (make_table("x y c", "{} 0.{n} 0.5 {n}", 0, 1, 2), "line 2 has 4 columns, not 3"),
        (make_table("x,y,c", "{},1,0,5", 1, 2, 3), "decimal commas"),
        (make_table("well x y c", "{} 0.{n} 0.5 0.7 9", *"ABC"), "line 2 has 5 columns, not 4"),
        (make_table("well,x,y,c", "W{n},0.{n},0.5,{}", 1, "2,5", 3), "line 3 has 5 columns, not 4"),
        (make_table("x,y,c", "0.5,0.5,{}", *[1] * 400, "1,2,3,4"), "line 402 has 6 columns"),
        (make_table("x,y,c,by", "0.{n},0.5,1,{}", "lab", '"', '"'), "line 3.*stray quote"),
    ],
    ids=lambda value: value[-12:],
)
def test_shifted_columns_raise(text, cause, read_text):
    with pytest.raises(InputError, match=cause):
        read_text(text)


BLOCK = "x,y,c\n0.2,0.3,{}\n0.7,0.4,{}\n"
BROMIDE, CHLORIDE = BLOCK.format(1, 2), BLOCK.format(8, 9)


@pytest.mark.parametrize(
    ("text", "block"),
    [
        (f"# Lab 7\n# Bromide\n{BROMIDE}\n# Chloride\n{CHLORIDE}", "Bromide"),
        (f"Bromide\n{BROMIDE}\nChloride\n{CHLORIDE.replace('0.', '0.1')}", "Bromide"),
        (f"# Bromide\n{BROMIDE}# Chloride\n{CHLORIDE[6:]}", "Bromide"),
        (f"x,y,c\n# Bromide\n{BROMIDE[6:]}# Chloride\n{CHLORIDE[6:]}", "Bromide"),
        (f"x,y,c\nBromide,,\n{BROMIDE[6:]}Chloride,,\n{CHLORIDE[6:]}", "Bromide"),
        (BROMIDE + CHLORIDE, "1"),
    ],
)
def test_blocks_require_select(text, block, read_text):
    with pytest.raises(InputError, match=f"select = . block = '{block}' ."):
        read_text(text)
    assert read_text(text, select={"block": "*"}).values.tolist() == [1, 2, 8, 9]
    assert read_text(text, select={"block": block}).values.tolist() == [1, 2]


def test_pages_of_one_table_are_no_blocks(read_text):
    assert read_text(BROMIDE + CHLORIDE.replace("0.", "0.1")).values.tolist() == [1, 2, 8, 9]


@pytest.mark.parametrize(
    ("label", "detected", "limit"),
    [
        ("detect_flag", "Y", "N"),
        ("Detected", "TRUE", "FALSE"),
        ("censored", "FALSE", "TRUE"),
        ("is_nondetect", 0, 1),
        ("<LOD", "", "x"),
        ("conc_cen", "no", "yes"),
        ("ResultDetectionConditionText", "", "Not Detected"),
    ],
)
def test_flags_of_non_detects(label, detected, limit, read_text):
    text = make_table(
        f"conc,x,y,lab_qualifiers,{label}", "{n},0.{n},0.5,,{}", detected, limit, detected
    )
    with pytest.raises(InputError, match=r"line 3.*non_detects"):
        read_text(text)
    assert read_text(text, non_detects="drop").values.tolist() == [1, 3]
    assert read_text(text, non_detects="half").values.tolist() == [1, 1, 3]


def test_the_flag_of_another_substance_does_not_count(read_text):
    text = make_table("x,y,Br,Cl,Cl_censored", "0.{n},0.5,{n},7,{}", "TRUE", "FALSE")
    assert read_text(text, name="Br").values.tolist() == [1, 2]
    text = make_table("x,y,c,leak_detected", "0.{n},0.5,{n},{}", "yes", "no")
    assert read_text(text).values.tolist() == [1, 2]


def test_adjacent_flags_belong_to_their_substance(read_text):
    text = "x,y,Br,flag,Cl,flag\n0.1,0.5,1,,3,U\n0.2,0.5,2,U,4,\n"
    assert read_text(text, name="Br", non_detects="drop").values.tolist() == [1]
    assert read_text(text, name="Cl", non_detects="drop").values.tolist() == [4]


def test_non_detect_policies(read_text):
    def read_values(policy, *cells):
        text = make_table("x,y,c", "0.{n},0.5,{}", *cells)
        return read_text(text, non_detects=policy).values.tolist()

    assert read_values("drop", "<0.5", 2, ">100", "n.d.") == [2]
    assert read_values("half", "<0.5", 2, "0.2 U") == [0.25, 2, 0.1]
    assert read_values("limit", "< 0.5 mg/L", "2 mg/L", ">100") == [0.5, 2, 100]
    for policy, cell in (("half", ">100"), ("half", "n.d."), ("limit", "<5 ug/L")):
        with pytest.raises(InputError, match=f"line 3 has '{cell}'.*non_detects"):
            read_values(policy, "2 mg/L", cell)
    with pytest.raises(InputError, match="non_detects cannot be 'zero'"):
        read_values("zero", 1)


@pytest.mark.parametrize(
    "marker", [-7999, -99.9, -888, 999, 99999, -9999, -3.4028235e38, 1.70141e38, 9.96921e36]
)
def test_suspected_markers_require_no_data(marker, read_text):
    text = make_table("x,y,c", "0.{n},0.5,{}", 5, marker, -12)
    with pytest.raises(InputError, match="line 3") as error:
        read_text(text)
    keys = tomllib.loads(re.search(r"no_data = \[.*?\]", str(error.value))[0])
    assert read_text(text, **keys).values.tolist() == [5, -12]
    assert read_text(text, no_data=[]).values.tolist() == [5, marker, -12]


NAMES = ["A", "max", "Min", "Sum"]


@pytest.mark.parametrize(
    ("text", "wells"),
    [
        (make_table("Well ID,x,y,c", "{},0.{n},0.5,{n}", *NAMES), None),
        (make_table("well,c", "{},{n}", *NAMES), make_table("Well,x,y", "{},0.{n},0.5", *NAMES)),
        ("A,max,Min,Sum\n1,2,3,4\n", make_table("name,x,y", "{},0.{n},0.5", *NAMES)),
    ],
)
def test_complete_rows_are_sensors_whatever_their_name(text, wells, read_text):
    assert read_text(text, wells=wells).values.tolist() == [1, 2, 3, 4]


def test_select_normalizes_spelling_and_rejects_near_matches(read_text):
    def select_values(requested, *cells):
        text = make_table("x,y,c,kind", "0.{n},0.5,{n},{}", *cells)
        return read_text(text, select={"kind": requested}).values.tolist()

    spellings = "bromide", "Bromide", "bromide.", "ｂｒｏｍｉｄｅ"
    assert select_values("bromide", *spellings, "Cl") == [1, 2, 3, 4]
    assert select_values("Co", "Co", "CO") == [1]
    assert select_values(["Co", "CO"], "Co", "CO") == [1, 2]
    assert select_values(["MW-1", "MW 01"], "MW-1", "MW 01", "MW-11") == [1, 2]
    with pytest.raises(InputError, match=r"'MW 01'.*nearly matches select\.kind"):
        select_values("MW-1", "MW-1", "MW 01", "MW-11")


FENCE, POND = "0,0\n4,0\n4,4\n0,4\n", "1,1\n2,1\n2,2\n"


def read_outline(path, text, crs=None):
    path.write_text(text)
    return outline_in_table(DataFile(path), crs)[0]


@pytest.mark.parametrize(
    ("rows", "corner_counts"),
    [
        (f"{FENCE}0,0\n\n{POND}", [4, 3]),
        (f"{FENCE}NaN,NaN\n{POND}", [4, 3]),
        (f"{FENCE}\n-1,3\n-1,2\n-1,1\n0,0\n", [7]),
        (FENCE.replace("\n", "\n\n"), [4]),
        (FENCE.replace("4,4", "\n4,4"), [4]),
    ],
)
def test_rings_of_an_outline(rows, corner_counts, tmp_path):
    outline = read_outline(tmp_path / "site.csv", f"x,y\n{rows}")
    assert [len(loop) - 1 for loop in draw_points(outline).loops] == corner_counts


def test_gap_in_an_open_ring_raises(tmp_path):
    with pytest.raises(InputError, match="gap before line 7 may end a ring"):
        read_outline(tmp_path / "site.csv", f"x,y\n{FENCE}\n{POND}")


@pytest.mark.parametrize(
    "text",
    [
        "Longitude (W),Latitude (S)\n70.5,33.5\n",
        "lon [°W],lat [deg S]\n-70.5,-33.5\n",
        "lon,lat\ndegrees_west,degrees_south\n70.5,33.5\n",
        "lon,EW,lat,NS\n70.5,W,33.5,S\n",
    ],
)
def test_west_and_south_are_negative(text, tmp_path):
    outline = read_outline(tmp_path / "site.csv", text, "auto")
    sensors = read_sensors(tmp_path / "site.csv", None)
    assert outline.points.tolist() == sensors.points.tolist() == [[-70.5, -33.5]]
