"""Reads text files in any common encoding and with any line endings."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError

# Other code pages cannot be told from these in a short text, so the user must name them.
_ENCODINGS = "ascii utf_8 utf_16 utf_16_be utf_16_le utf_32 cp1252 cp1251 cp932".split()  # noqa: SIM905


def read_bytes(path: Path, limit: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(limit)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None


def _rank_match(match: Any) -> tuple[bool, float]:
    """Valid UTF-8 is UTF-8, and Windows-1252 wins where code pages fit about equally."""
    return match.encoding != "utf_8", match.chaos - 0.1 * ("cp1252" in match.could_be_from_charset)


def decode_text(data: bytes, encoding: str | None = None) -> tuple[str, str]:
    """Return the text with Unix line endings, and `encoding` or else the detected one."""
    if data.isascii() and b"\0" not in data:  # the usual case, which needs no detection
        text, encoding = data.decode(), "ascii"
    else:
        from charset_normalizer import from_bytes

        matches = from_bytes(
            data, cp_isolation=[encoding] if encoding else _ENCODINGS, threshold=10
        )
        if (match := min(matches, key=_rank_match, default=None)) is None:
            raise InputError(
                f"it is not text in {encoding or 'a usual encoding'}. Save it as UTF-8."
            )
        text, encoding = str(match), match.encoding
    return text.replace("\r\n", "\n").replace("\r", "\n"), encoding


def decode(data: bytes) -> str:
    return decode_text(data)[0]


def read_text(path: Path, max_bytes: int | None = None) -> str:
    data = read_bytes(path, -1 if max_bytes is None else max_bytes + 1)
    if max_bytes is not None and len(data) > max_bytes:
        raise InputError(
            f"{path} is larger than the limit of {max_bytes / 2**20:g} MiB for its kind."
        )
    with suppress(InputError):
        if "\0" not in (text := decode(data)):
            return text
    raise InputError(f"{path} is not a text file, or is damaged. Save it as UTF-8 text.")


def numbers_in(text: bytes | str) -> Floats:
    """Return the numbers of a text that holds nothing else but white space."""
    words = text.split()
    try:
        return np.fromiter(map(float, words), float, len(words))
    except ValueError as error:
        raise InputError(f"it is damaged: {error}.") from None
