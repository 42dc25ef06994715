"""Loads delimited text, workbooks and DataFrames as tables, and finds their headers."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from datetime import date, datetime, time
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fracopt.base.arrays import Indices
from fracopt.base.calendar import unit_called
from fracopt.base.checks import suggest
from fracopt.base.errors import FracoptError, InputError
from fracopt.base.extras import optional_library
from fracopt.readers.data_file import DataFile
from fracopt.readers.meshes import detection
from fracopt.readers.tables import syntax
from fracopt.readers.tables.table import Column, Table
from fracopt.readers.text import decode_text

MAX_UNPACKED_BYTES = 200 * 2**20  # about five million cells, which take a minute to read
_HEAD_LINES = 200
_DELIMITERS = ";\t|, "
# A spreadsheet error, such as #N/A or #DIV/0!, does not start a comment.
_COMMENT = re.compile(r"[ \t]*(?!#N/?[AV]\b|#[A-Z][\w/]*[!?]|###+[,;\t|])[#%][#% \t]*")
_FORMULA = rb'<c r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v>%b</v>)?</c>'
_ROW_LABEL = re.compile(f"id|{syntax.SENSOR.pattern}|{syntax.TIME.pattern}")
_WIDTH_HINT = "Name each column in the header. With decimal commas, separate them by semicolons."


class _Row:
    """A row of the head of a file. `numeric` has the indices of its numbers and dates."""

    def __init__(self, line: int, cells: Sequence[str], is_comment: bool = False) -> None:
        self.line, self.cells, self.is_comment = line, [c.strip() for c in cells], is_comment
        while self.cells and not self.cells[-1]:
            self.cells.pop()
        numbered = enumerate(self.cells)
        self.numeric = {i for i, c in numbered if syntax.is_measurement(c) or syntax.DATE.match(c)}
        self.is_data = bool(self.numeric) and not is_comment


@dataclass
class _Layout:
    preamble: list[_Row]
    header: list[str]  # empty if there is none
    units: list[str]
    end: int  # the last line before the body
    data: list[_Row]
    decimal: str


def load_tables(file: DataFile) -> list[Table]:
    """Return the file's table, or those of all sheets that `file.sheet` allows."""
    if file.is_workbook():
        return _load_workbook(file)
    if file.sheet is not None:
        raise InputError("sheet is for a workbook, and this is none.")
    if file.frame is None and not detection.is_table(file.path):
        raise InputError("it is no table. Save its data as CSV or as an .xlsx workbook.")
    return [_load_text(file) if file.frame is None else _load_data_frame(file)]


def _find_layout(rows: list[_Row], file: DataFile, delimiter: str = "") -> _Layout:
    """The header is the first row with the most known names, or else a row of text above data."""
    data = [row for row in rows if row.is_data]
    if not (widths := Counter(len(row.cells) for row in data)):
        raise InputError("it has no row of numbers. Expected a header such as x,y,value, and rows.")
    width = max(widths, key=lambda cell_count: cell_count * widths[cell_count])
    rows = [row if row.is_data else _resplit_row(row, width, delimiter) for row in rows]
    first_line = next(row.line for row in data if len(row.cells) >= width)
    keys = {*map(syntax.split_words, file.get_named_columns())} - {""}

    def score(row: _Row) -> tuple[int, bool, bool, bool] | tuple[()]:
        is_plain_data = row.is_data and (0 in row.numeric or row not in data[:20])
        if is_plain_data or row.line >= data[-1].line:
            return ()
        words, fits = [*map(syntax.split_words, row.cells)], len(row.cells) in (width, max(widths))
        strong = [word in keys or syntax.find_axis(word) is not None for word in words]
        weak = [bool(_ROW_LABEL.fullmatch(word)) for word in words]
        if row.is_comment:
            is_header = fits and any(strong + weak)
        elif row.is_data:  # a header may have years, but a row of data may have the flag "x"
            if sum(strong) < 2 and len(words) >= width and (strong[0] or weak[0]):
                return 0, True, False, fits
            is_header = sum(strong) > 1
        else:
            is_recognized = len(words) + any(strong) >= width and any(strong + weak)
            is_header = sum(strong) > 1 or is_recognized or (fits and row.line < first_line)
        return (sum(strong), any(weak), not row.is_data, fits) if is_header else ()

    header, units = max(rows, key=score), []
    if not score(header):
        header = _Row(data[0].line - 1, [])
    body = [row for row in rows if row.line > header.line and not row.is_comment]
    preamble, numeric = [row for row in rows if row.line < header.line], data[-1].numeric
    if len(numeric) > 1 and sum(row.is_data and row.numeric == numeric for row in preamble) > 1:
        raise InputError(f"it has data above the header in line {header.line}. Keep one table.")
    for row in body[:-1] if header.cells else ():
        cells = [cell for index, cell in enumerate(row.cells) if index in numeric - row.numeric]
        has_units = "-" in cells or not all(map(syntax.MISSING.fullmatch, cells))
        is_title = len(row.cells) == 1 and not unit_called(row.cells[0].strip("()[]"))
        if is_title or not has_units or any(row.cells[index] != "1" for index in row.numeric):
            break
        units.append(row)
    data = [row for row in body[len(units) :] if row.is_data]
    numbers = (cell for row in data for cell in row.cells if syntax.NUMBER.fullmatch(cell))
    marks = "".join(cell for cell in numbers if not syntax.MAYBE_THOUSANDS.fullmatch(cell))
    decimal = max(",." if delimiter == ";" else ".,", key=marks.count)
    end = [header, *units][-1].line
    return _Layout(preamble, header.cells, units[0].cells if units else [], end, data, decimal)


def _resplit_row(row: _Row, width: int, delimiter: str) -> _Row:
    """NumPy and COMSOL separate a header's names in other ways than the numbers."""
    text = (delimiter or "\t").join(row.cells)
    with_units = re.findall(r"\S+(?:\s+(?:[(\[][^)\]]*[)\]]|@ *\S+(?:(?<=,) +\S+)*))*", text)
    is_free_text = row.is_comment or delimiter == " "
    splits = (re.split("[,;\t]", text), row.cells, with_units) if is_free_text else ()
    return _Row(row.line, next((s for s in splits if len(s) == width), row.cells), row.is_comment)


def _build_table(
    file: DataFile, columns: list[Column], layout: _Layout, titles: list[_Row]
) -> Table:
    """Label the body's `columns`, and drop empty rows. `titles` are the comments in the body."""
    header, lines = layout.header, columns[0].lines
    width = len(header) or max(len(row.cells) for row in layout.data)
    filled = np.array([c.text != "" if c.typed is None else c.typed.notna() for c in columns])
    if (is_long := filled[width:].any(axis=0)).any():
        count = 1 + np.flatnonzero(filled[:, is_long.argmax()])[-1]
        location = columns[0].locate(is_long)
        raise InputError(f"{location} has {count} columns, not {width}. {_WIDTH_HINT}")
    if not (is_data := filled.any(axis=0)).all():
        is_data |= columns[0].text != ""  # a row of NaN is not empty
    if header and all(column.typed is None for column in columns[:width]):
        is_header, is_units = (
            np.all([c.text == cell for c, cell in zip(columns, cells, strict=False)], axis=0)
            for cells in (header, layout.units or header)
        )
        is_data &= ~is_header & ~is_units
        titles += [_Row(line, header) for line in lines[is_header]]
    if header and (width > 2 or titles) and columns[0].typed is None:
        for index in np.flatnonzero(filled[0] & (filled.sum(axis=0) == 1)):
            row = _Row(lines[index], [columns[0].text[index]])
            if not (row.numeric or syntax.MISSING.fullmatch(row.cells[0])):
                is_data[index] = False
                titles.append(row)
    labels = [" ".join(cell.split()) for cell in header]
    labels = labels or [f"column {number + 1}" for number in range(width)]
    columns = [
        replace(column, label=label, unit_cell=unit, decimal=layout.decimal).take(is_data)
        for column, label, unit in zip(columns, labels, layout.units + [""] * width, strict=False)
    ]
    table = Table(file, columns, int(is_data.sum()), bool(header))
    _assign_blocks(table, layout, sorted(titles, key=lambda row: row.line))
    return table


def _assign_blocks(table: Table, layout: _Layout, rows: list[_Row]) -> None:
    """Start a block at each of `rows`: a title, a comment or a copy of the header."""
    lines, titles = table.columns[0].lines, {0: list[_Row]()}
    for row in rows:
        if row.line < lines[-1] and 2 * len(row.numeric) <= len(row.cells) > 0:
            is_title = row.cells != layout.header
            titles.setdefault(int(np.searchsorted(lines, row.line)), []).extend([row] * is_title)
    if len(titles) > 1:
        is_structured = bool(titles[0]) or any(row.cells == layout.header for row in rows)
        titles[0] = titles[0] or layout.preamble[::-1][: len([*titles.values()][1])][::-1]
        names = [" ".join(c for row in title for c in row.cells if c) for title in titles.values()]
        has_titles = len({*names}) > 1
        names = [(has_titles and name) or str(number) for number, name in enumerate(names, 1)]
        cells = np.repeat(np.array(names, object), np.diff([*titles, len(lines)]))
        table.blocks = Column("block", lines, cells.copy)
        table.has_titled_blocks = has_titles and is_structured


def _load_text(file: DataFile) -> Table:
    text, encoding = decode_text(file.path.read_bytes(), file.encoding)
    has_comments = "#" in text or "%" in text
    lines = text.replace("\0", "").split("\n", -1 if has_comments else _HEAD_LINES)
    comments = _extract_comments(lines) if has_comments else {}
    head = lines[: len(comments) + _HEAD_LINES]
    delimiter = max(_DELIMITERS, key=partial(_score_delimiter, [*filter(None, head)][-30:]))
    split = partial(_split_lines, delimiter=delimiter)
    contents = {index + 1: _COMMENT.sub("", line, 1) for index, line in comments.items()}
    remarks = [_Row(line, split([content])[0].cells, True) for line, content in contents.items()]
    rows = [row for row in split(head) + remarks if row.cells and row.line <= len(head)]
    layout = _find_layout(sorted(rows, key=lambda row: row.line), file, delimiter)
    header, first = layout.header, layout.data[0]
    first_name = syntax.split_words(header[0]) if header else ""
    if header and max(len(row.cells) for row in layout.data) == len(header) + 1:
        # R's write.table has no name for its column of row names.
        is_quoted = all(lines[row.line - 1].startswith('"') for row in layout.data)
        is_counter = all(row.cells[0] == str(n) for n, row in enumerate(layout.data, 1))
        is_text = syntax.find_axis(first_name) is not None and 0 not in first.numeric
        is_long = len(first.cells) > len(header) and delimiter != ","
        if is_text or (is_long and (is_quoted or is_counter)):
            layout.header, layout.units = ["", *header], layout.units and ["", *layout.units]
    remarks = [row for row in remarks if row.line > layout.end]
    if 0 not in first.numeric or syntax.SENSOR.fullmatch(first_name):
        for row in remarks:
            if row.numeric >= first.numeric - {0} and len(row.cells) <= len(header or first.cells):
                raise InputError(
                    f"line {row.line}, {comments[row.line - 1][:40]!r}, may be a comment or a "
                    "sensor. Delete the line, or put the sensor's name in quotes."
                )
    del lines[: layout.end]
    table = _build_table(file, _parse_body(lines, delimiter, layout), layout, remarks)
    if not file.encoding and encoding.startswith("cp"):
        table.source = f", code page {encoding}"
        # The excluded characters are the same in Western and Central European code pages.
        if match := re.search(r"\w*[^\0-\x7fÄÖÜÉßäöüáâçéëíîóôú°µ±²³\xa0]\w*", text):
            hint = 'If that is misspelled, name the code page, as in encoding = "cp1250".'
            table.warnings.append(f"it is read as {encoding}, which gives {match[0]!r}. {hint}")
    return table


def _extract_comments(lines: list[str]) -> dict[int, str]:
    """Blank the comments in `lines`, and return them by index. Among names, #1 is a name too."""
    comments = {index: line for index, line in enumerate(lines) if _COMMENT.match(line)}
    head = [line for line in lines[: len(comments) + _HEAD_LINES] if line[:1] not in "#%"]
    if 2 * sum(bool(re.match(r"\s*[-+.\d]+[,;|\s]", line)) for line in head) < max(len(head), 1):
        numbered = re.compile(r"#\d+[A-Za-z]?(?:[,;|\t].*\d| +[-+.\d])")
        comments = {index: line for index, line in comments.items() if not numbered.match(line)}
    for index in comments:
        lines[index] = ""
    return comments


def _split_lines(lines: list[str], delimiter: str) -> list[_Row]:
    lines = [line.replace("\t", " ").strip() for line in lines] if delimiter == " " else lines
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        return [_Row(reader.line_num, cells) for cells in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} is not a row of a table: {error}.") from None


def _score_delimiter(lines: list[str], delimiter: str) -> tuple[int, bool, bool]:
    """Count the rows of data that `delimiter` splits without leaving a stronger one in a cell."""
    rows = [row for row in _split_lines(lines, delimiter) if len(row.cells) > 1 and row.is_data]
    if delimiter == " ":  # blanks also occur within names, dates and units
        counts = [sum(bool(syntax.NUMBER.fullmatch(cell)) for cell in row.cells) for row in rows]
        return sum(count > 1 for count in counts), False, any(counts)
    stronger = {*_DELIMITERS[: _DELIMITERS.index(delimiter)]}
    return sum(stronger.isdisjoint("".join(row.cells)) for row in rows), bool(rows), False


def _parse_body(lines: list[str], delimiter: str, layout: _Layout) -> list[Column]:
    """Parse and clear `lines`. Columns of numbers are parsed again only if their text is needed."""
    first = layout.data[0]
    padded_width = lines[first.line - layout.end - 1].count(delimiter) * (delimiter != " ") + 1
    width = 1 + max(padded_width, len(layout.header), *(len(row.cells) for row in layout.data))
    data = "\n".join([delimiter.join(map(str, range(width))), "", *lines]).encode()
    lines.clear()
    options: dict[str, Any] = {
        "sep": r"\s+" if delimiter == " " else delimiter,
        "low_memory": False,
    }
    options |= {"skipinitialspace": True, "skip_blank_lines": False, "keep_default_na": False}
    text = {i for i, cell in enumerate(first.cells) if not syntax.NUMBER.fullmatch(cell)}
    names = enumerate(map(syntax.split_words, layout.header))
    text |= {index for index, words in names if syntax.SENSOR.fullmatch(words) or words == "id"}
    missing = {index: ["", "NA", "NaN", "nan"] for index in {*range(width)} - text}
    types = {"dtype": dict.fromkeys(text, object), "na_values": missing, "decimal": layout.decimal}
    try:
        frame = pd.read_csv(io.BytesIO(data), **types, **options)[1:]
    except pd.errors.ParserError as error:
        if match := re.search(r"in line (\d+), saw (\d+)", str(error)):
            line = layout.end + int(match[1]) - 2
            raise InputError(f"line {line} has {match[2]} columns. {_WIDTH_HINT}") from None
        raise InputError(f"a quote is not closed: {str(error).strip()}.") from None

    def load_text(name: str) -> list[str]:
        cells = frame[name]
        if int(name) not in text and (cells.dtype != "str" or cells.hasnans):
            cells = pd.read_csv(io.BytesIO(data), usecols=[name], dtype=object, **options)[name][1:]
        return [*map(str.strip, np.asarray(cells).tolist())]

    numbers = layout.end + 1 + np.arange(len(frame))
    typed = {name: pd.Index(c, float) for name, c in frame.items() if c.dtype.kind in "iuf"}
    columns = [Column(name, numbers, partial(load_text, name), typed.get(name)) for name in frame]
    is_multiline = b'"' in data and len(frame) + 2 < data.count(b"\n") + (data[-1:] != b"\n")
    for column in (c for c in columns if is_multiline and c.typed is None):
        cells = frame[column.label].fillna("").astype(str)  # quoted cells span several lines
        numbers[1:] += cells.str.count("\n").to_numpy().cumsum()[:-1]
        has_row = cells.str.contains(rf"\n.*[\d{delimiter}][.,]?\d*[{delimiter}][-+.\d]")
        column.reject(has_row.to_numpy(), "A stray quote joins several rows. Remove it.")
    return columns


def _format_cell(value: Any) -> str:
    if isinstance(value, date | time) and value is not pd.NaT:
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, str):
        return value.strip()
    return "" if pd.isna(value) is True else str(value).removesuffix(".0")


def _create_column(label: str, values: Any, lines: Indices) -> Column:
    """Keep numbers, dates and durations typed, if all cells are of one of those kinds."""
    values = pd.Series(values).infer_objects()

    def load_text() -> Any:
        if values.dtype == object:  # its cells may be unhashable
            return [*map(_format_cell, values)]
        codes, cells = pd.factorize(values, use_na_sentinel=False)
        return np.array([*map(_format_cell, cells)], object)[codes]

    typed = values.astype(float) if values.dtype.kind in "iuf" else values
    is_typed = typed.dtype.kind in "fMm" and typed.notna().any()
    return Column(label, lines, load_text, pd.Index(typed) if is_typed else None, "row")


def _load_data_frame(file: DataFile) -> Table:
    """An index that is named, or is not of integers, is a column too. Rows count from 0."""
    frame, items, columns = file.frame, [*file.frame.items()], []
    if frame.empty:
        raise InputError("it has no rows.")
    for level, name in reversed([*enumerate(frame.index.names)]):
        values = frame.index.get_level_values(level)
        if name not in frame.columns and (name is not None or values.dtype.kind not in "iu"):
            items.insert(0, (name or ("time" if values.dtype.kind in "mM" else "name"), values))
    has_header = [key for key, _ in items] != [*range(len(items))]
    for number, (key, values) in enumerate(items, 1):
        label = " ".join(map(_format_cell, key if isinstance(key, tuple) else [key])).strip()
        label = label if has_header else f"column {number}"
        columns.append(_create_column(label, values, np.arange(len(frame))))
    return Table(file, columns, len(frame), has_header)


def _load_workbook(file: DataFile) -> list[Table]:
    # pandas.read_excel would discard percent formats, error cells and merged cells.
    openpyxl = optional_library("openpyxl", "Reading a workbook")
    try:
        with file.path.open("rb") as stream, zipfile.ZipFile(stream) as archive:
            size = sum(part.file_size for part in archive.infolist() if ".xml" in part.filename)
            if size > MAX_UNPACKED_BYTES:
                limit = f"{MAX_UNPACKED_BYTES / 2**20:.0f} MiB"
                raise InputError(f"it unpacks to over {limit}, the limit for a workbook. Use CSV.")
            load = partial(openpyxl.load_workbook, read_only=True, data_only=True, keep_links=False)
            with warnings.catch_warnings(action="ignore"), closing(load(stream)) as book:
                return _read_sheets(file, book, archive)
    except FracoptError, MemoryError:
        raise
    except Exception as error:  # a damaged file raises any kind of exception
        raise InputError(f"the workbook is damaged ({error}). Save it again.") from None


def _read_sheets(file: DataFile, book: Any, archive: zipfile.ZipFile) -> list[Table]:
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if key := file.sheet and syntax.normalize_name(file.sheet):
        sheets = [sheet for sheet in book.worksheets if syntax.normalize_name(sheet.title) == key]
    # A library that does not calculate stores no result or 0, and requests a calculation on load.
    is_uncalculated = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    tables, errors = [], []
    for sheet in sheets:
        xml = archive.read(sheet._worksheet_path)  # noqa: SLF001 (openpyxl has no public accessor)
        formula = re.search(_FORMULA % (b"0?" if is_uncalculated else b""), xml)
        hint = "has no stored result. Recalculate the workbook in a spreadsheet program."
        error = f"the formula in {formula[1].decode()} {hint}" if formula else ""
        frame = _read_cells(sheet, re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', xml))
        head = frame[:_HEAD_LINES].itertuples()
        rows = [_Row(index + 1, [*map(_format_cell, cells)]) for index, *cells in head]
        try:
            layout = _find_layout([row for row in rows if row.cells], file)
            body = frame[frame.index >= layout.end]
            columns = [_create_column("", body[key], body.index.to_numpy() + 1) for key in body]
            table = _build_table(file, columns, layout, [])
            tables.append(replace(table, source=f", sheet {sheet.title!r}", error=error))
        except InputError as cause:
            errors.append(InputError(f"in the sheet {sheet.title!r}, {error or cause}"))
            if sum(row.is_data for row in rows) > 20:  # so this is no cover sheet
                raise errors[-1] from None
    if not tables:
        hint = suggest(file.sheet or "", book.sheetnames)
        raise errors[0] if errors else InputError(f"it has no sheet {file.sheet!r}. {hint}")
    return tables


def _read_cells(sheet: Any, merged_ranges: list[bytes]) -> Any:
    def convert_cell(cell: Any) -> Any:
        value = cell.value
        if isinstance(value, int | float) and "%" in re.sub(r'".*?"|\\.', "", cell.number_format):
            return f"{100 * value:.15g}%"
        is_duration = isinstance(value, datetime) and value < datetime(1900, 3, 1)
        return value - datetime(1899, 12, 31) if is_duration else value

    sheet.reset_dimensions()  # some writers state them wrongly
    rows = sheet.iter_rows(min_row=1, min_col=1)
    frame = pd.DataFrame([[*map(convert_cell, row)] for row in rows], dtype=object)
    get_bounds = optional_library("openpyxl.utils", "Reading a workbook").range_boundaries
    for column, top, _, bottom in (get_bounds(text.decode()) for text in merged_ranges):
        with suppress(IndexError):  # the range is empty
            frame.iloc[top:bottom, column - 1] = frame.iloc[top - 1, column - 1]
    return frame.dropna(how="all").dropna(how="all", axis=1)
