"""PETSc options under a prefix, present in the global database only while they are needed."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from petsc4py import PETSc


@dataclass(frozen=True)
class Options:
    """The user's options. They override the database, which overrides fracopt's defaults."""

    prefix: str = "fracopt_"
    given: Mapping[str, Any] = field(default_factory=dict)

    @contextmanager
    def applied(self, defaults: Mapping[str, Any] | None = None) -> Iterator[None]:
        database = PETSc.Options(self.prefix)
        given = {name.lstrip("-"): value for name, value in self.given.items()}
        earlier = {name: database.getString(name) for name in given if database.hasName(name)}
        added = {n: value for n, value in (defaults or {}).items() if not database.hasName(n)}
        for name, value in (added | given).items():
            database[name] = value
        try:
            yield
        finally:
            for name in added | given:
                del database[name]
            for name, value in earlier.items():
                database[name] = value or None

    def starting_with(self, start: str | tuple[str, ...]) -> dict[str, Any]:
        """Return the user's options, given or in the database, whose names begin with `start`."""
        with self.applied():
            found = PETSc.Options(self.prefix).getAll()
        return {name: value or None for name, value in found.items() if name.startswith(start)}

    def for_solvers(self) -> dict[str, Any]:
        return self.starting_with(("ksp_", "pc_", "mg_"))
