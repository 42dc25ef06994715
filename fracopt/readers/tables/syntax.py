"""The patterns of cells and of column names."""

import re
import unicodedata
from functools import partial

_compile = partial(re.compile, flags=re.IGNORECASE)

_NUMBER = r"[+−-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][+−-]?\d+)?"
# A single capital directly after the digits, as in 12B, is part of a name.
_UNIT = r"(?:\s+|(?-i:(?![A-Z]$)))(%|‰|(?:°|[^\W\d_])(?:[^\W\d_]|[/°·]| / |[\^-]\d|\d(?!\d)){0,11})"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = (
    rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?|\d{{4}}-[01]\d"
    rf"|\d\d?\.?[- ]?{_MONTH}[- ,]*\d\d(?:\d\d)?|{_MONTH} \d\d?,? \d{{4}}"
)
_CLOCK = r"(\d+)[:h]([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?|uhr|h)?"
_ZONE = r"(?:UTC|GMT) ?[+-]\d\d?(?::?\d\d)?|Z|UTC|(?-i:[A-Z]{2,4}[TZK])|[+-]\d\d(?::?\d\d)?"

NUMBER = _compile(_NUMBER)
QUANTITY = _compile(rf"(?:([<>≤≥])=?\s*)?(?>({_NUMBER}))(?:\s?(?-i:(UJ?))|{_UNIT})?")
MISSING = _compile(r"|[+-]?nan|nat|#?n[./]?[av]\.?|<na>|null|none|missing|[-?.–—]|--+")
NON_DETECT = _compile(
    r"[<>≤≥]=?\s*(?:[\d.,]+ ?\S*|\w+)"
    r"|n[./]? ?d\.?|b\.?d\.?l\.?|bl?oq|bql|blq|blod|no[nt].?detect(ed)?"
)
# Intended as a number, though perhaps not a valid one: ~0.5, 1,234.5, (0.5), 0.5- or 2 ± 0.1.
NUMBER_LIKE = _compile(rf"[~≈$€£(]? *{_NUMBER}(?:[.,'\s]\d+)*(?:{_UNIT}|[*)-]+| *(?:±|\+/-).*)?")
MAYBE_THOUSANDS = _compile(r"[+−-]?[1-9]\d{0,2}[.,]\d{3}")
CLOCK = _compile(rf"{_CLOCK}\s*(?P<zone>{_ZONE})?")
DATE = _compile(rf"(?P<day>{_DAY})(?:(?:T|,?\s+)(?P<clock>{_CLOCK}))?\s*(?P<zone>{_ZONE})?")

# The patterns below match the result of `split_words`.
_LENGTH = r"(?: (?:[mckuµ]?m|ft|deg|dd))?"
_POSITION = "(?:coord(?:inate)?s?|pos(?:ition)?|loc(?:ation)?|points?|utm|centroid|center|centre)"
_ID = r"(?: ?(?:id|no|nr|name|number|code))?"
_SINCE = r"(?:since|after) .+"
_ELAPSED = rf"elapsed(?: ?time)?|time ?elapsed|(?:run|rel|relative|test) ?time|time {_SINCE}"
_PLURAL = "(?:milli)?seconds|secs|minutes|mins|hours|hrs|days|weeks|months|years"
_TIME_UNIT = rf"(?: in)? (?:[nuµm]?s|m?sec|min|h|hr|d|a|yr|minute|hour|day|year|{_PLURAL})"
_MODIFIER = r"(?:pct|percent|rel|relative|absolute)"

PLAIN_AXIS = _compile(r"[xyz]|points [012]")
GEOGRAPHIC = _compile(rf"(?:decimal ?)?(?:lon|long|lng|longitude|lat|latitude){_LENGTH}")
_AXES = [
    _compile(rf"(?:(?:{_POSITION} ?)?{x}(?: ?{_POSITION})?|x ?{n + 1}|points {n}|{other}){_LENGTH}")
    for n, x, other in (
        (0, "x", "(?:utm ?)?easting|(?:decimal ?)?(?:lon|long|lng|longitude)"),
        (1, "y", "(?:utm ?)?northing|(?:decimal ?)?(?:lat|latitude)"),
        (2, "z", "elev|elevation|altitude"),
    )
]
ELAPSED = _compile(rf"(?:{_ELAPSED}|duration)\b.*|\w+ {_SINCE}")
TIME = _compile(
    rf"(?:t|times?|{_ELAPSED})(?:{_TIME_UNIT})?|(?:elapsed )?(?:{_PLURAL})(?: elapsed| {_SINCE})?"
    r"|date|date ?time|time ?stamp|(?:time ?)?step|day|month|year|hour|zeit"
)
INDEX = _compile(r"|unnamed \d+|index|id|row|row ?names")
SENSOR = _compile(
    rf"(?:name|label|well|station|site|sensor|probe|borehole|piezometer|location){_ID}"
)
SIGMA = _compile(
    rf"(?:{_MODIFIER} )?(?:sigma|σ|sd|std|stdev|uncertainty"
    rf"|st(?:an)?d(?:ard)? ?(?:dev(?:iation)?|err(?:or)?))(?: {_MODIFIER})*"
)
SUBSTANCE = _compile(
    "(?:substance|analyte|param(?:eter)?|variable|determinand|compound|chemical|constituent|"
    rf"characteristic|pollutant|contaminant|tracer|solute|measurand|quantity){_ID}"
)
UNIT = _compile(rf"(?:\w+ )*(?:units?|uom){_ID}")
REPLICATE = _compile(rf"(?:rep|replicates?|reali[sz]ation|dup|duplicate|run|trial){_ID}")
# Laboratory records, which tell neither what was measured nor when.
RECORD = _compile(
    r".*\b(?:batch|sample ?(?:id|no)|analy[sz]|report|comment|note|remark|operator).*"
)


def is_measurement(cell: str) -> bool:
    is_number = NUMBER_LIKE.fullmatch(cell) and not DATE.fullmatch(cell)
    return bool(is_number or NON_DETECT.fullmatch(cell))


def parse_number(text: str) -> float:
    return float(text.replace(",", ".").replace("−", "-").lower().replace("d", "e"))


def strip_unit(label: str) -> str:
    """Remove a unit in brackets, and a COMSOL suffix such as "@ t=1"."""
    return re.sub(r"(?<=\S)\s*(?:[(\[].*[)\]])?\s*(?:@.*)?$", "", label)


def split_words(label: str) -> str:
    """Turn a name such as ElapsedTime_min into "elapsed time min", without a unit in brackets."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", strip_unit(label))
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


def find_axis(words: str) -> int | None:
    return next((axis for axis, pattern in enumerate(_AXES) if pattern.fullmatch(words)), None)


def normalize_name(text: str) -> str:
    """Remove differences of case, width, blanks, a final period, and a number's leading zeros."""
    text = " ".join(unicodedata.normalize("NFKC", text).replace("\u200b", "").split())
    text = re.sub("[‐‑–—]", "-", text).casefold().rstrip(".。") or text
    return repr(parse_number(text)) if re.fullmatch(r"-?\d{1,15}([.,]\d+)?", text) else text


def normalize_unit(unit: str) -> str:
    return normalize_name(unit).replace("μ", "u").replace(" ", "")
