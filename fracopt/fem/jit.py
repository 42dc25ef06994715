"""Compiles forms in a cache that survives killed runs, concurrent runs and a read-only home.

FFCx marks a compilation in progress with a file, which a killed run leaves behind. Here a kernel
lock, which dies with its holder, guards the cache. So whatever unfinished work the holder finds
is stale.
"""

import errno
import fcntl
import hashlib
import os
import shutil
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import dolfinx
import ufl

from fracopt.base.arrays import Floats
from fracopt.base.errors import FracoptError, InputError, OutputError
from fracopt.base.machine import compiler
from fracopt.base.machine.cache import cache_folder, private_folder
from fracopt.base.machine.exhaustion import is_out_of_memory
from fracopt.base.parallel import Comm, anywhere, on_root, shared_errors

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)


def compile_form(comm: Comm, form: Any) -> Any:
    return _compile(comm, lambda options: dolfinx.fem.form(form, jit_options=options))


def compile_expression(comm: Comm, expression: Any, points: Floats, name: str) -> Any:
    def build(options: dict[str, Any]) -> Any:
        return dolfinx.fem.Expression(expression, points, comm, jit_options=options)

    try:
        return _compile(comm, build)
    except FracoptError as error:
        # If a plain form compiles, the fault is in the expression.
        x = ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(expression))
        compile_form(comm, x[0] * ufl.dx)
        raise InputError(
            f"{name} cannot be evaluated within the cells ({error.__cause__}). Interpolate it into "
            "a Function first."
        ) from error


def _compile(comm: Comm, build: Callable[[dict[str, Any]], Any]) -> Any:
    with shared_errors(comm):
        _avoid_unreadable_settings()
        cache_folder()  # if it is a temporary one, each node needs its own
    with ExitStack() as held:
        folder = on_root(comm, lambda: _lock_cache(held))
        for attempts_left in (1, 0):
            try:
                # DOLFINx makes its own collective calls on every rank before it raises.
                with shared_errors(comm):
                    compiled = build({"cache_dir": folder})
                return compiled
            except Exception as error:
                if anywhere(comm, is_out_of_memory(error)):
                    raise MemoryError(str(error)) from error
                if getattr(error, "errno", None) in _NO_ROOM or _is_full(comm, folder):
                    if not attempts_left:
                        raise OutputError(f"Cannot compile a form: {folder} has no room.") from None
                    folder = on_root(comm, lambda: private_folder() / _folder_name())
                    continue
                if not attempts_left:
                    raise FracoptError(
                        f"A form could not be compiled ({error}). DOLFINx needs a C compiler and "
                        f"Python's headers; {compiler.advice()}"
                    ) from error
                on_root(comm, partial(shutil.rmtree, folder, ignore_errors=True))
    raise AssertionError("unreachable")


def _folder_name() -> str:
    """FFCx's own key leaves out the compiler and the flags that the environment names."""
    identity = compiler.identity()
    digest = hashlib.sha256(repr(identity).encode()).hexdigest()[:16]
    return f"forms-{digest}" if identity else "forms"


def _is_full(comm: Comm, folder: Path) -> bool:
    return on_root(comm, lambda: shutil.disk_usage(folder.parent).free < 2**20)


def _avoid_unreadable_settings() -> None:
    """DOLFINx and FFCx accept a missing settings file, but not a folder that cannot be entered."""
    settings = os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")
    try:
        os.stat(Path(settings, "dolfinx"))
    except FileNotFoundError:
        pass
    except OSError:
        os.environ["XDG_CONFIG_HOME"] = str(cache_folder())


def _lock_cache(held: ExitStack) -> Path:
    try:
        lock = held.enter_context((cache_folder() / "forms.lock").open("a"))
        fcntl.flock(lock, fcntl.LOCK_EX)
    except OSError:  # some cluster file systems have no locks
        return private_folder() / _folder_name()
    folder = cache_folder() / _folder_name()
    for source in folder.glob("*.c"):
        if not source.with_suffix(".c.cached").exists():
            source.unlink(missing_ok=True)
    return folder
