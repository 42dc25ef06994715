"""`[parameters]` and `[fit]`: named numbers in a case's formulas, and their ranges."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from fracopt.base import checks
from fracopt.base.errors import InputError
from fracopt.base.formula import Formula, is_free_name, names_in, substituted
from fracopt.base.settings import TIMED, roles_of
from fracopt.case.tables.model import CONDITIONS
from fracopt.case.tables.values import Tables, is_file_table, is_noise_table, lower_keys
from fracopt.control.settings import ControlSettings
from fracopt.drivers.fitting.unknowns import ORDERS, STATISTICAL, checked_range, statistical_names
from fracopt.equations.prior import Prior, is_column_table
from fracopt.equations.settings import Coefficients
from fracopt.equations.timing import Time

ROLES = {
    "equation": {"source": TIMED} | roles_of(Coefficients) | {"nonlinear": TIMED},
    "boundary": {key: role for kind in CONDITIONS.values() for key, role in roles_of(kind).items()},
    "control": roles_of(ControlSettings),
    "time": roles_of(Time),
    "prior": roles_of(Prior),
    "exact": {"state": TIMED, "control": TIMED},
}
# Takes a formula, its name for messages, and whether it may use t.
_Change = Callable[[str, str, bool], Any]


def parameter_table(given: Any) -> dict[str, float]:
    table = lower_keys("parameters", given)
    for name in table:
        if not is_free_name(name) or name in ORDERS:
            raise InputError(
                f"parameters.{name}: choose another name. It must be of letters, digits and _, and "
                "none that a formula or a fit knows already."
            )
    return {n: checks.between(f"parameters.{n}", each, -1e300, 1e300) for n, each in table.items()}


def fit_table(given: Any, case: Tables) -> dict[str, list[float]]:
    table, parameters = lower_keys("fit", given), case.get("parameters", {})
    statistical = statistical_in(case)
    known = [*values_to_fit(case), *statistical]
    for name in table:
        if name in statistical and name in parameters:
            raise InputError(f"fit.{name} may be the prior's or a parameter. Rename the parameter.")
        if name not in known and name in STATISTICAL:
            raise InputError(
                f"fit.{name} needs a [prior]{f' that gives {name}' * (name != 'sigma')}."
            )
        if name not in known:
            raise InputError(
                f"fit.{name} is no order, and not under [parameters]. {checks.suggest(name, known)}"
            )
    return {
        name: list(checked_range(f"fit.{name}", "" if name in parameters else name, ends))
        for name, ends in table.items()
    }


def statistical_in(case: Tables) -> list[str]:
    return statistical_names(Prior(**case["prior"]) if "prior" in case else None)


def values_to_fit(case: Tables) -> dict[str, float]:
    in_time = {"order": case["time"]["order"]} if "time" in case else {}
    return {"s": case["equation"]["s"], **in_time, **case.get("parameters", {})}


def check_formulas(case: Tables) -> list[str]:
    """Refuse unknown names, and return the parameters that no formula uses."""
    parameters, used = list(case.get("parameters", {})), set()

    def check(text: str, name: str, may_use_t: bool) -> str:
        is_term = name.startswith("equation.nonlinear")
        if is_term and "u" in parameters:
            raise InputError("parameters.u: in equation.nonlinear u is the state. Rename it.")
        Formula(text, name, parameters + ["t"] * (may_use_t and "time" in case) + ["u"] * is_term)
        used.update(names_in(text))
        return text

    _with_formulas(case, check)
    return [name for name in parameters if name not in used]


def with_numbers(case: Tables, changed: Mapping[str, float] | None = None) -> Tables:
    """Return the tables with the parameters' values in their formulas. A fit has `changed` some."""
    numbers = values_to_fit(case) | dict(changed or {})
    s, order = numbers.pop("s"), numbers.pop("order", None)
    tables = _with_formulas(case, lambda text, *_: substituted(text, numbers))
    tables["equation"]["s"] = s
    if order is not None:
        tables["time"]["order"] = order
    return tables


def _with_formulas(case: Tables, change: _Change) -> Tables:
    def region(value: Any, name: str) -> Any:
        if isinstance(value, list | tuple):
            return [region(each, name) for each in value]
        # Plain words name a group, and so may any text without one of the parameters.
        is_formula = isinstance(value, str) and not re.fullmatch(r"[\w .-]*", value.strip())
        if not is_formula or not names_in(value) & case.get("parameters", {}).keys():
            return value
        changed = change(value, name, False)
        return changed if isinstance(changed, str) else f"({changed!r})"

    def field(value: Any, name: str, may_use_t: bool) -> Any:
        if isinstance(value, list | tuple):
            return [field(each, name, may_use_t) for each in value]
        if name == "prior.trend" and is_column_table(value):
            return value
        if isinstance(value, Mapping) and not (is_file_table(value) or is_noise_table(value)):
            return {region(k, name): field(v, f"{name}.{k}", may_use_t) for k, v in value.items()}
        return change(value, name, may_use_t) if isinstance(value, str) else value

    def table(kind: str, name: str, entry: Tables) -> Tables:
        changed = dict(entry)
        for key in (key for key in ROLES[kind] if key in entry):
            value, label, role = entry[key], f"{name}.{key}", ROLES[kind][key]
            changed[key] = (
                field(value, label, role.timed)
                if role.kind.startswith("field")
                else region(value, label)
            )
        return changed

    changed = {k: table(k, k, case[k]) for k in ROLES if k in case and k != "boundary"}
    walls = [table("boundary", f"boundary[{i}]", w) for i, w in enumerate(case["boundary"], 1)]
    return case | changed | {"boundary": walls}
