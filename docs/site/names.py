"""The pages of the public Python names, and the Sphinx extension that makes them readable."""

import ast
import inspect
import re
import textwrap
from collections.abc import Iterator
from typing import Any

from sphinx.application import Sphinx
from sphinx.util.logging import getLogger

import fracopt

PAGES = {
    "operator": (
        "Python: the operator",
        "FractionalLaplacian Dirichlet Neumann Robin Time WhiteNoise Prior",
    ),
    "control": (
        "Python: control problems and results",
        "ControlProblem ControlResult save_result load_result",
    ),
    "data": (
        "Python: meshes and data",
        "Domain read_mesh mesh_outline read_field Sensors read_sensors",
    ),
    "building": ("Python: your own matrices, and derivatives", "MatrixPower Linearization"),
    "cases": ("Python: cases", "solve_case fit_case study"),
    "errors": (
        "Python: errors and warnings",
        "FracoptError InputError ConvergenceError FracoptWarning",
    ),
}
# Annotations, as the source spells them, in the manual's words. Applied in this order.
_WORDS = {
    r"str \| PathLike\[str\]": "path",
    r"Callable\[.*\]|Callback": "callable",
    r"(Mapping|dict)\[.*\]|Figures": "dict",
    r"Condition \| Sequence\[Condition\]|Any|'": "",
    r"Sequence\b": "list",
    r"FieldLike": "field",
    r"Region": "region",
    r"Floats": "array",
    r"Series": "sequence",
    r"dolfinx\.mesh\.": "",
    r"Comm": "MPI.Comm",
}


def pages() -> Iterator[tuple[str, str]]:
    """Yield each page's name and its reStructuredText."""
    for page, (title, names) in PAGES.items():
        lines = [title, "=" * len(title), "", ".. currentmodule:: fracopt", ""]
        lines += ["See :doc:`../reference` for *field*, *region* and *collective*.", ""]
        for name in names.split():
            thing = getattr(fracopt, name)
            if not inspect.isclass(thing):
                lines += [f".. autofunction:: {name}", ""]
            elif issubclass(thing, Exception):
                lines += [f".. autoexception:: {name}", "   :show-inheritance:", ""]
            else:
                members = [
                    word
                    for word, member in vars(thing).items()
                    if word[0] != "_"
                    and (inspect.isfunction(member) or isinstance(member, property))
                ]
                lines += [f".. autoclass:: {name}"]
                lines += [f"   :members: {', '.join(members)}"] * bool(members) + [""]
        yield page, "\n".join(lines)


def _types(thing: Any) -> dict[str, str]:
    """Return the types of arguments, attributes and "return". At run time aliases are lost."""
    thing = getattr(thing, "fget", thing)
    node: Any = ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]
    found = {}
    if isinstance(node, ast.ClassDef):
        found = {
            ast.unparse(n.target): n.annotation for n in node.body if isinstance(n, ast.AnnAssign)
        }
        node = next((n for n in node.body if getattr(n, "name", "") == "__init__"), None)
    if node:
        found |= {each.arg: each.annotation for each in node.args.args + node.args.kwonlyargs}
        found["return"] = node.returns
    types = {name: ast.unparse(each) for name, each in found.items() if each}
    for pattern, word in _WORDS.items():
        types = {name: re.sub(pattern, word, each) for name, each in types.items()}
    return types


def _signature(_: Sphinx, what: str, name: str, thing: Any, *rest: Any) -> tuple[str, str] | None:
    """Leave out private arguments, and the types, which stand beside the descriptions."""
    if thing in (fracopt.ControlResult, fracopt.ConvergenceError):  # users do not construct these
        return "", ""
    if what in ("property", "exception"):
        return None
    shown = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(thing).parameters.values()
        if each.name != "self" and each.name[0] != "_"
    ]
    text = re.sub(r"<mpi4py[^>]*>", "MPI.COMM_WORLD", str(inspect.Signature(shown)))
    return text.replace("<factory>", "{}"), "" if what == "class" else _types(thing)["return"]


def _add_types(_: Sphinx, what: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    types, typed = _types(thing), []
    for line in lines:
        if (found := re.match(r":param (\w+):", line)) and types.get(found[1]):
            typed.append(f":type {found[1]}: {types[found[1]]}")
        typed.append(line)
        if (found := re.match(r"\.\. attribute:: (\w+)", line)) and types.get(found[1]):
            typed.append(f"   :type: {types[found[1]]}")
    lines[:] = typed


def _require_all(_: Sphinx, environment: Any) -> None:
    for name in fracopt.__all__:
        if f"fracopt.{name}" not in environment.domains["py"].objects:
            getLogger(__name__).warning(f"fracopt.{name} is on no page of docs/site/names.py")


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-signature", _signature)
    app.connect("autodoc-process-docstring", _add_types, priority=600)  # after napoleon
    app.connect("env-check-consistency", _require_all)
