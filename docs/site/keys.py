"""Describes the case file's keys, from their definitions: as a page, and in the template.

Run this file after changing a key. It rewrites the template's comments, and keeps its values.
"""

import re
import textwrap
from pathlib import Path

from fracopt.base.settings import ABSENT, REQUIRED, Key
from fracopt.case.tables.schema import TABLES

TEMPLATE = Path(__file__).resolve().parents[2] / "fracopt/cli/template.toml"
PURPOSES = {
    "mesh": "The domain: a built-in shape, a file, or an outline.",
    "parameters": "Numbers, under names of your choice, that any formula may use.",
    "equation": "It is `(-div(diffusion grad) + reaction)^s u + nonlinear = source + z`.",
    "boundary": "One entry for each condition. What none covers has u = 0.",
    "time": "Adds `(d/dt)^order u` to the equation. Sources, targets, bounds and the walls' data "
    "may then use t.",
    "sensors": "Readings of the state to meet, beside a target or in its place.",
    "probes": "Places at which to read the answer, in any kind of run. They go to probes.csv.",
    "control": "Without this table, only the state equation is solved.",
    "prior": "Takes an unknown part of the source for white noise. With sensors, that gives the "
    "state's mean and standard deviation.",
    "solver": "The numerical methods, and their tolerances.",
    "adapt": "Refines the mesh until the error estimate meets the tolerance.",
    "fit": "What `fracopt fit` fits to the sensors, each with its range: `s`, `order` in time, or "
    "any of the parameters. With `[prior]`, also its `range`, `sd` or `mu`, and the noise `sigma`.",
    "exact": "A known solution, to measure errors against.",
}
_COLUMN, _WIDTH = 29, 100


def _shown(value: str | float) -> str:
    if isinstance(value, str):
        return f'"{value}"'
    return str(value) if isinstance(value, int) else re.sub(r"e\+?(-?)0*", r"e\1", f"{value:g}")


def _description(key: Key) -> str:
    """Return the key's meaning, the range that its check enforces, and its default."""
    sentences, bound = [key.meaning], getattr(key.check, "keywords", {})
    bound = getattr(bound.get("check"), "keywords", bound)
    if "low" in bound:
        sentences.append(f"Allowed: {_shown(bound['low'])} to {_shown(bound['high'])}.")
    if key.default is REQUIRED:
        sentences.append("Required.")
    elif key.default not in (None, ABSENT, []):
        sentences.append(f"Default: `{_shown(key.default)}`.")
    return " ".join(sentences)


def page() -> str:
    lines = [
        "# Keys of the case file\n",
        "[The guide](../case-file.md) has an example, and says how to write a",
        "[field](../case-file.md#fields) and a [region](../case-file.md#regions).",
    ]
    for name, keys in TABLES.items():
        title = f"[[{name}]]" if name == "boundary" else f"[{name}]"
        lines += [
            f"\n## `{title}`\n",
            f"{PURPOSES[name]} See [the guide](../case-file.md#{name}).\n",
        ]
        for word, key in keys.items():
            # As an object, a key has an anchor, and the search finds it by its full name.
            lines += [f"```{{case-key}} {name}.{word}\n", _description(key), "```"]
    return "\n".join(lines)


def template() -> str:
    """Return the template with the comments that the definitions give."""
    head, mark, body = TEMPLATE.read_text(encoding="utf-8").partition("\n[")
    lines, table = [], ""
    for line in (mark + body).splitlines():
        if line.startswith(" "):  # the rest of a comment
            continue
        code, comment = line.partition("  #")[0].rstrip(), ""
        if found := re.fullmatch(r"(?:# )?\[+(\w+)\]+", code):
            table, comment = found[1], PURPOSES[found[1]]
        elif code and TABLES[table]:
            key = TABLES[table][code.removeprefix("# ").partition(" = ")[0]]
            comment = _description(key)
        start, further = f"{code:<{_COLUMN - 2}}  # ", " " * _COLUMN + "# "
        text = comment.replace("Default: ", "Default:\0")  # not to be broken there
        wrapped = textwrap.wrap(text, _WIDTH, initial_indent=start, subsequent_indent=further)
        lines += [each.replace("\0", " ") for each in wrapped] or [code]
    return head + "\n".join(lines) + "\n"


if __name__ == "__main__":
    TEMPLATE.write_text(template(), encoding="utf-8")
