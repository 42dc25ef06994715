"""Makes the site's gallery from the scripts in demos/, without running them.

docs/gallery.md gives the order. Each entry there, a heading with a link to a script and its
picture docs/images/NAME.png, becomes a card that leads to the demo's page. That page is the
script's docstring, whose paragraphs are, in this order:

- the title, and one sentence for the card;
- the problem, in Markdown, with links relative to the repository's root;
- one that begins "The picture shows", above which the picture goes;
- the indented command that runs the demo, and any remarks on it.

So that `--help` stays readable, mathematics is plain text, which `latex` translates. It stands
between dollar signs, or in an indented paragraph.
"""

import ast
import re
from dataclasses import dataclass
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

from PIL import Image

SHARED = {"common", "published"}
ENTRY = re.compile(
    r"^### (.+)\n\n\[.+\]\(\.\./demos/(\w+)\.py\)\n\n!\[.*\]\(images/\2\.png\)$", re.M
)
CAPTION, COMMAND = "The picture shows ", "    mpirun "
THUMBNAIL = (720, 400)
SMALL_LETTERS = {"^": ("¹²³ˢ", "123s"), "_": ("₀₁₂₃ᵢ₊₋", "0123i+-")}
SYMBOLS = {
    "−": "-",
    "½": r"\tfrac12 ",
    "‖": r"\Vert ",
    "...": r"\dots ",
    "∂": r"\partial ",
    "Σ": r"\sum ",
    "∫": r"\int ",
    "Δ": r"\Delta ",
    "φ": r"\varphi ",
    " dt": r"\,dt",
}
FUNCTIONS = "sin|min|ln|clip|div|grad"
CARDS = """<style>
article section:has(> section > h3) {
  display: grid; gap: 0 1rem; grid-template-columns: repeat(auto-fill, minmax(17rem, 1fr));
}
article section:has(> section > h3) > :not(section) { grid-column: 1 / -1; }
article section:has(> h3) {
  border: 1px solid var(--color-background-border); border-radius: 0.4rem;
  margin-bottom: 1rem; padding: 0 0.8rem;
}
article section > h3 { font-size: 1.05rem; margin-top: 0.8rem; }
article section:has(> h3) img {
  aspect-ratio: 9 / 5; background: white; object-fit: contain; width: 100%;
}
</style>"""


@dataclass(frozen=True)
class Demo:
    script: Path
    title: str
    summary: str
    problem: list[str]
    caption: str
    command: str
    remarks: list[str]
    code: str

    @classmethod
    def read(cls, script: Path) -> Demo:
        source = script.read_text(encoding="utf-8")
        tree = ast.parse(source)
        paragraphs = (ast.get_docstring(tree) or "").split("\n\n")
        at = next((i for i, each in enumerate(paragraphs) if each.startswith(COMMAND)), 0)
        if at < 4 or not paragraphs[at - 1].startswith(CAPTION):
            raise SystemExit(
                f"The docstring of demos/{script.name} needs a title, a sentence, the problem, "
                f'"{CAPTION}..." and an indented mpirun command, as paragraphs in this order.'
            )
        title, summary, *problem, caption, command = paragraphs[: at + 1]
        code = "\n".join(source.splitlines()[tree.body[0].end_lineno :]).strip()
        remarks = paragraphs[at + 1 :]
        return cls(script, title.rstrip("."), summary, problem, caption, command, remarks, code)

    def needs(self) -> list[Path]:
        """Return the modules beside the script that it imports, and the data that it names."""
        source = self.script.read_text(encoding="utf-8")
        imported = re.findall(r"^(?:from|import) (\w+)", source, re.MULTILINE)
        return [
            path
            for path in sorted(self.script.parent.glob("*.*"))
            if (path.stem in imported if path.suffix == ".py" else path.name in source)
        ]


def latex(formula: str) -> str:
    """Translate a formula such as `(−Δ)^s u = λ^(1−s) zᵢ`. Three spaces or more make a gap."""
    text = formula.strip()
    while (start := text.find("^(")) >= 0:
        end = start + 2
        while text.count("(", start, end) > text.count(")", start, end):
            end = text.index(")", end) + 1
        text = f"{text[:start]}^{{{text[start + 2 : end - 1]}}}{text[end:]}"
    word = rf"(?!(?:{FUNCTIONS})\b)[a-z]{{3,}}"
    text = re.sub(
        rf"\b({FUNCTIONS})\b| ?\b{word}(?: [a-z]{{2,}})*\b ?",
        lambda found: rf"\operatorname{{{found[1]}}}" if found[1] else rf"\text{{{found[0]}}}",
        text,
    )
    for mark, letters in SMALL_LETTERS.items():
        for small, usual in zip(*letters, strict=True):
            text = text.replace(small, f"{mark}{{{usual}}}")
    for symbol, command in SYMBOLS.items():
        text = text.replace(symbol, command)
    return re.sub(r" {3,}", r" \\quad ", text).strip()


def markdown(paragraph: str) -> str:
    if paragraph.startswith("    "):
        lines = " \\\\\n".join(latex(line) for line in paragraph.splitlines())
        return f"$$\n\\begin{{gathered}}\n{lines}\n\\end{{gathered}}\n$$"
    text = re.sub(r"\$([^$]+)\$", lambda formula: f"${latex(formula[1])}$", paragraph)
    return text.replace("](docs/", "](../")


def page(demo: Demo) -> str:
    name = demo.script.stem
    needed = ", ".join(f"`{path.name}`" for path in demo.needs())
    shown = demo.caption.removeprefix(CAPTION).replace("\n", " ").replace("$", "").split(". ")[0]
    paragraphs = [
        f"# {demo.title}",
        markdown(demo.summary),
        "## The problem",
        *map(markdown, demo.problem),
        "## The result",
        f"![{shown}](../images/{name}.png)",
        markdown(demo.caption),
        "## Running it",
        f"Download {{download}}`{name}.zip`, which holds the script and its files ({needed}). "
        "With fracopt [installed](../install.md), run this where you unpacked it, or in the "
        "repository:",
        f"```sh\n{demo.command.strip()}\n```",
        f"It writes to `results/{name}`, and `--help` lists its options.",
        *map(markdown, demo.remarks),
        "## The code",
        f"This is {{download}}`{name}.py`, after its docstring. `common.py` reads the options, and "
        "its `say` prints from one MPI rank.",
        f"```python\n{demo.code}\n```",
    ]
    return "\n\n".join(paragraphs) + "\n"


def card(demo: Demo) -> str:
    name = demo.script.stem
    return (
        f"### [{demo.title}](gallery/{name}.md)\n\n"
        f"[![{demo.title}](gallery/{name}-thumbnail.png)](gallery/{name}.md)\n\n"
        + markdown(demo.summary)
    )


def listed_demos(root: Path) -> dict[str, Demo]:
    """Return the demos in the gallery's order. Stops if one has no entry or no picture."""
    listed = ENTRY.findall((root / "docs/gallery.md").read_text(encoding="utf-8"))
    scripts = {path.stem for path in root.glob("demos/*.py")} - SHARED
    if odd := sorted(scripts ^ {name for _, name in listed}):
        raise SystemExit(
            f"{', '.join(odd)}: a demo needs both a script in demos/ and an entry in "
            "docs/gallery.md, with a heading, a link and a picture like the others."
        )
    demos = {name: Demo.read(root / f"demos/{name}.py") for _, name in listed}
    for heading, name in listed:
        if not (root / f"docs/images/{name}.png").is_file():
            raise SystemExit(f"demos/{name}.py has no picture docs/images/{name}.png.")
        if heading != demos[name].title:
            raise SystemExit(f'docs/gallery.md must call {name}.py "{demos[name].title}".')
    return demos


def write_gallery(root: Path, staged: Path) -> None:
    """Write gallery.md, and each demo's page, thumbnail and downloads, into the copy of docs/."""
    demos, folder = listed_demos(root), staged / "gallery"
    folder.mkdir()
    for name, demo in demos.items():
        (folder / f"{name}.md").write_text(page(demo), encoding="utf-8")
        (folder / f"{name}.py").write_bytes(demo.script.read_bytes())
        with ZipFile(folder / f"{name}.zip", "w", ZIP_DEFLATED, strict_timestamps=False) as archive:
            for path in (demo.script, *demo.needs()):
                archive.write(path, f"demos/{path.name}")
        with Image.open(root / f"docs/images/{name}.png") as picture:
            small = picture.convert("RGB")
        small.thumbnail(THUMBNAIL)
        small.save(folder / f"{name}-thumbnail.png")

    committed = (root / "docs/gallery.md").read_text(encoding="utf-8")
    cards = ENTRY.sub(lambda entry: card(demos[entry[2]]), committed)
    tree = "\n".join(
        ["```{toctree}", ":hidden:", "", *(f"gallery/{name}" for name in demos), "```"]
    )
    (staged / "gallery.md").write_text(f"{cards}\n{CARDS}\n\n{tree}\n", encoding="utf-8")
