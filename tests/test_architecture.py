"""Imports go one way, in the order of docs/architecture.md."""

import ast
import re
from graphlib import TopologicalSorter

from support import ROOT

PAGE = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
LAYERS = re.findall(r"^\| `(\w+)/` \|", PAGE, re.MULTILINE)
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("fracopt/*/**/*.py")
}


def imports(path):
    """Yield every module that a file imports, also inside its functions."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            yield from (name if name in FILES else node.module for name in names)


IMPORTS = {module: set(imports(path)) for module, path in FILES.items()}


def layer(module):
    return module.split(".")[1]


def test_imports_point_up_the_list():
    assert sorted(LAYERS) == sorted({layer(module) for module in FILES})
    downwards = [
        (module, other)
        for module, others in IMPORTS.items()
        for other in others & FILES.keys()
        if LAYERS.index(layer(other)) > LAYERS.index(layer(module))
    ]
    assert not downwards
    # Through the public names any layer could be reached.
    assert {layer(module) for module, others in IMPORTS.items() if "fracopt" in others} <= {"cli"}


def test_no_imports_form_a_circle():
    graph = {module: others & FILES.keys() for module, others in IMPORTS.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(FILES)


def test_the_numerical_layers_stand_without_dolfinx():
    banned = {"rules": {"dolfinx", "ufl", "petsc4py", "mpi4py"}, "linalg": {"dolfinx", "ufl"}}
    for module, others in IMPORTS.items():
        assert not {other.split(".")[0] for other in others} & banned.get(layer(module), set())


def test_optimisers_see_only_the_interfaces():
    inside = {module for module in FILES if module.startswith("fracopt.control.optimizers.")}
    assert inside
    parts = ("maps.interface", "misfits.interface", "spaces.interface", "spaces.sampling", "start")
    allowed = inside | {f"fracopt.control.{name}" for name in parts}
    allowed |= {"fracopt.linalg.petsc.options"}
    for module in inside:
        used = IMPORTS[module] & FILES.keys()
        assert {other for other in used if layer(other) != "base"} <= allowed
