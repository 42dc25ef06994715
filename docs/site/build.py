"""Builds the manual as a site, in build/site. A warning or a broken link is an error.

The Markdown files are copied to build/site-source, where the generated pages join them.
"""

import re
import shutil
import sys
from pathlib import Path

import commands
import keys
import links
import names
from gallery import write_gallery
from sphinx.cmd.build import build_main

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
SOURCE, SITE = ROOT / "build/site-source", ROOT / "build/site"
NAVIGATION = {
    "Start": ["install", "../CHANGELOG", "tutorial", "gallery", "choosing"],
    "Guides": [
        "case-file",
        "python",
        "meshes-and-data",
        "walls",
        "tables",
        "outlines",
        "rasters",
        "field-job",
        "measurements",
        "uncertainty",
        "time",
        "nonlinear",
        "actuators",
        "state-bounds",
        "results",
        "accuracy",
        "degrees",
    ],
    "In your own programs": ["matrix-power", "derivatives"],
    "Background": ["reference", "method", "validation", "performance", "limits"],
    "Developers": ["../CONTRIBUTING", "architecture"],
}


def stage() -> None:
    shutil.rmtree(SOURCE, ignore_errors=True)
    shutil.copytree(ROOT / "docs", SOURCE / "docs", ignore=shutil.ignore_patterns("site"))
    for page in ("CHANGELOG.md", "CONTRIBUTING.md"):
        shutil.copyfile(ROOT / page, SOURCE / page)
    stage_reference()
    write_gallery(ROOT, SOURCE / "docs")
    trees = (
        "\n".join(
            [
                f"```{{toctree}}\n:hidden:\n:caption: {caption}\n",
                *(f"docs/{page}" for page in pages),
                "```",
            ]
        )
        for caption, pages in NAVIGATION.items()
    )
    front = "\n\n".join([(ROOT / "README.md").read_text(encoding="utf-8"), *trees])
    (SOURCE / "index.md").write_text(front, encoding="utf-8")


def stage_reference() -> None:
    pages = {"commands.md": commands.page(), "keys.md": keys.page()}
    pages |= {f"{name}.rst": text for name, text in names.pages()}
    (SOURCE / "docs/reference").mkdir()
    for name, text in pages.items():
        (SOURCE / "docs/reference" / name).write_text(text, encoding="utf-8")
    entry = SOURCE / "docs/reference.md"
    tree = "\n".join(["```{toctree}\n:maxdepth: 1\n", *(f"reference/{n}" for n in pages), "```"])
    text = entry.read_text(encoding="utf-8").replace("\n## ", f"\n{tree}\n\n## ", 1)
    entry.write_text(text, encoding="utf-8")


def stage_linked_files() -> None:
    """Copy the repository's other files that pages link to. Sphinx reports those that are none."""
    for page in list(SOURCE.rglob("*.md")):
        text = page.read_text(encoding="utf-8")
        for link in re.findall(r"\]\(([^)#\s]+)", text):
            original = (ROOT / page.parent.relative_to(SOURCE) / link).resolve()
            if original == ROOT / "README.md":
                text = text.replace(f"]({link}", f"]({link.removesuffix('README.md')}index.md")
            elif original.is_file() and original.is_relative_to(ROOT):
                copy = SOURCE / original.relative_to(ROOT)
                if not copy.exists():
                    copy.parent.mkdir(parents=True, exist_ok=True)
                    outside_navigation = b"---\norphan: true\n---\n" * (copy.suffix == ".md")
                    copy.write_bytes(outside_navigation + original.read_bytes())
        page.write_text(text, encoding="utf-8")


def main() -> int:
    stage()
    stage_linked_files()
    shutil.rmtree(SITE, ignore_errors=True)
    options = ["--fail-on-warning", "--quiet", "--doctree-dir", str(SOURCE / ".doctrees")]
    if status := build_main([*options, "--conf-dir", str(HERE), str(SOURCE), str(SITE)]):
        return status
    if faults := list(links.faults(SITE)):
        print(*faults, sep="\n", file=sys.stderr)
        return 1
    print(f"Open {SITE.relative_to(ROOT)}/index.html")
    return 0


if __name__ == "__main__":
    sys.exit(main())
