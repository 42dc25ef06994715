"""Returns freed memory to the operating system."""

import ctypes


def trim_heap(row_count: int) -> None:
    """Call it after work on `row_count` rows. glibc keeps about 150 MiB for a million."""
    if row_count > 500_000 and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
