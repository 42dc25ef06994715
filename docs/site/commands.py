"""The page of the commands and their flags, from what `--help` prints."""

import os
import re
import subprocess
import sys


def _help(*command: str) -> str:
    words = [sys.executable, "-m", "fracopt", *command, "--help"]
    return subprocess.check_output(words, text=True, env=os.environ | {"COLUMNS": "80"})


def page() -> str:
    overview = _help()
    parts = [
        "# Commands and flags",
        "[The guide](../case-file.md) says how they are used.",
        f"```text\n{overview}```",
    ]
    for command in re.findall(r"\{(.*?)\}", overview)[0].split(","):
        parts += [f"## `fracopt {command}`", f"```text\n{_help(command)}```"]
    return "\n\n".join(parts)
