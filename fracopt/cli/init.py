"""`fracopt init`: writes a case file to start from. It needs no DOLFINx."""

from argparse import Namespace
from importlib.resources import files
from pathlib import Path

from fracopt.base.errors import InputError
from fracopt.cli.console import is_root, say


def run(arguments: Namespace) -> None:
    name = arguments.name
    path = Path(name if name.lower().endswith(".toml") else f"{name}.toml")
    if not is_root():
        return
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(files("fracopt.cli").joinpath("template.toml").read_bytes())
    except OSError as error:
        raise InputError(f"Cannot create {path}: {error.strerror}. Choose another name.") from None
    say(f"Wrote {path}. Solve it with: fracopt solve {path}")
