"""Loops in C, built on first use by the compiler that DOLFINx needs for its forms."""

import ctypes
import hashlib
import os
import platform
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from fracopt.base.errors import FracoptError
from fracopt.base.machine import compiler
from fracopt.base.machine.cache import cache_folder, private_folder
from fracopt.base.machine.exhaustion import is_out_of_memory
from fracopt.base.parallel import Comm, on_root, shared_errors

_FLAGS = ("-O2", "-shared", "-fPIC", "-fno-math-errno")


class Library:
    """A C file's functions. They return nothing, and take long, double, and pointers.

    An array must be contiguous and of the type that the function declares.
    """

    def __init__(self, comm: Comm, source: Path, **macros: int) -> None:
        """Collective: rank 0 goes first, so that a shared cache is filled once."""
        flags = (*_vector_flags(), *(f"-D{name}={value}" for name, value in macros.items()))

        def load() -> ctypes.CDLL:
            return _load(source, flags, compiler.identity())

        on_root(comm, lambda: load() and None)
        with shared_errors(comm):
            self._functions = load()

    def __getattr__(self, name: str) -> Callable[..., None]:
        function = getattr(self._functions, name)
        return lambda *arguments: function(*map(_converted, arguments))


def structure(*arrays: np.ndarray) -> np.ndarray:
    """Return a C structure of pointers to arrays, which the caller must keep alive."""
    return np.array([_converted(array).value for array in arrays], np.uintp)


def _converted(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        assert argument.flags.c_contiguous
        return ctypes.c_void_p(argument.ctypes.data)
    return ctypes.c_double(argument) if isinstance(argument, float) else ctypes.c_long(argument)


def _vector_flags() -> tuple[str, ...]:
    """They are part of the file's name, since nodes that share a cache need not be alike."""
    return ("-mavx2", "-mfma") if {"avx2", "fma"} <= set(compiler.cpu_features()) else ()


def _name_of(source: Path, flags: tuple[str, ...]) -> str:
    identity = repr((source.read_bytes(), _FLAGS, flags, platform.machine(), platform.system()))
    return f"{source.stem}-{hashlib.sha256(identity.encode()).hexdigest()[:16]}.so"


@cache
def _load(source: Path, flags: tuple[str, ...], built_with: tuple[str, ...]) -> ctypes.CDLL:
    name = _name_of(source, (*flags, *built_with))
    with suppress(OSError):  # it is missing or damaged
        return ctypes.CDLL(str(cache_folder() / name))
    for folder in (cache_folder, private_folder):
        try:
            _compile(source, flags, folder() / name)
            return ctypes.CDLL(str(folder() / name))
        except OSError as error:
            if is_out_of_memory(error):
                raise MemoryError(str(error)) from error
            cause = str(error)
        except subprocess.CalledProcessError as error:
            cause = error.stderr.strip()[-300:]
    raise FracoptError(
        f"{source.name} could not be compiled ({cause}). fracopt, like DOLFINx, needs a C compiler "
        f"and room in its cache; {compiler.advice()}"
    )


def _compile(source: Path, flags: tuple[str, ...], target: Path) -> None:
    """The file appears whole or not at all, so runs side by side need no lock."""
    # The loops use infinity, which -ffast-math would assume away.
    options = [*_FLAGS, *flags, *compiler.users_flags(), "-fno-finite-math-only"]
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        built = Path(scratch, target.name)
        command = [*compiler.command(), *options, str(source), "-o", str(built), "-lm"]
        subprocess.run(command, check=True, capture_output=True, text=True, errors="replace")
        with built.open("rb") as file:
            os.fsync(file.fileno())
        built.replace(target)
