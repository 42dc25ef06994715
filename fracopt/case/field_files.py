"""Reads the files that a case's fields come from."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from fracopt.base.settings import roles_of
from fracopt.case.tables.loading import Case
from fracopt.case.tables.parameters import ROLES, with_numbers
from fracopt.case.tables.values import is_file_table, is_noise_table
from fracopt.control.settings import ControlSettings
from fracopt.fem.fields.noise import WhiteNoise
from fracopt.fem.fields.series import SeriesField, Span, follows_time, pose_series
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.groups.regions import select_cells
from fracopt.readers.fields.read import load_field

_AT_THE_END = (("control", "final_target"), ("exact", "state"))


def with_files_read(case: Case, domain: GroupedMesh) -> dict[str, Any]:
    """Return the case's tables with a callable in place of each field from a file."""
    control, s = with_numbers(case.tables).get("control", {}), case.tables["equation"]["s"]
    # Data has to cover only the region in which its key is used.
    regions = {key: role.needed_in or "" for key, role in roles_of(ControlSettings).items()}

    end, uses = case.tables.get("time", {}).get("end"), []

    def from_file(table: Mapping[str, Any], key: str, span: Span | None) -> Any:
        region = control.get(name := regions.get(key, ""))
        needed = select_cells(domain, "all" if region is None else region, name, s)
        field = load_field(case.data_file(table), domain, needed, "adapt" in case.tables, span)
        if not span or not isinstance(field, SeriesField):
            return field
        uses.append((field, span))
        return partial(field.in_problem, t=end) if span[0] == end else field

    def resolve(value: Any, key: str, span: Span | None) -> Any:
        if is_file_table(value):
            return from_file(value, key, span)
        if is_noise_table(value):
            return WhiteNoise(value["white_noise"])
        if isinstance(value, dict):
            return {region: resolve(each, key, span) for region, each in value.items()}
        return [resolve(each, key, span) for each in value] if isinstance(value, list) else value

    def resolve_table(kind: str, table: Any) -> Any:
        if isinstance(table, list):
            return [resolve_table(kind, each) for each in table]
        return {key: resolve(value, key, _span(kind, key, end)) for key, value in table.items()}

    read = {
        kind: resolve_table(kind, table) for kind, table in case.tables.items() if kind in ROLES
    }
    pose_series(uses)
    return case.tables | read


def _span(table: str, key: str, end: float | None) -> Span | None:
    """Return the times at which a setting is used, if it follows a series."""
    role = ROLES[table].get(key)
    if end is None or role is None or not role.timed or not follows_time(key):
        return None
    return end if (table, key) in _AT_THE_END else 0.0, end
