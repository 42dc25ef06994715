"""The C compiler and the flags that the environment asks for."""

import os
import shlex
import shutil
import sysconfig
from contextlib import suppress
from functools import cache
from pathlib import Path

from fracopt.base.errors import FracoptError

# What setuptools, which builds the forms, takes from the environment.
_VARIABLES = ("CC", "CFLAGS", "CPPFLAGS", "LDFLAGS", "LDSHARED")


def command() -> list[str]:
    usual = (sysconfig.get_config_var("CC") or "cc").split()[0]
    return _words("CC") or [usual if shutil.which(usual) else "cc"]


def users_flags() -> list[str]:
    return [*_words("CPPFLAGS"), *_words("CFLAGS"), *_words("LDFLAGS")]


def identity() -> tuple[str, ...]:
    """Return what sets the compiled code apart, which is nothing by default.

    The compiler is not asked, since a node that has none can still use a filled cache.
    """
    settings = _settings()
    return (*settings, *cpu_features()) if any("=native" in each for each in settings) else settings


def advice() -> str:
    check = f" Or correct {', '.join(_settings())}." if _settings() else ""
    return f"on Debian, install gcc and python3-dev.{check}"


@cache
def cpu_features() -> tuple[str, ...]:
    with suppress(OSError), Path("/proc/cpuinfo").open() as file:
        lines = (line for line in file if line.startswith(("flags", "Features")))
        return tuple(next(lines, "").partition(":")[2].split())
    return ()


def _settings() -> tuple[str, ...]:
    return tuple(f"{name}={' '.join(words)!r}" for name in _VARIABLES if (words := _words(name)))


def _words(variable: str) -> list[str]:
    try:
        return shlex.split(os.environ.get(variable, ""))
    except ValueError as error:
        raise FracoptError(f"The variable {variable} cannot be read: {error}.") from None
