"""Checks the built site: it loads nothing from outside, and its own links lead somewhere.

Sphinx checks Markdown's links, but not raw HTML, the theme or the style sheets.
"""

import re
from collections.abc import Iterator
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit


def _in_css(text: str) -> list[str]:
    found = re.findall(r"""(?:url\(\s*|@import\s*(?=["']))(?:"(.*?)"|'(.*?)'|([^)\s]*))""", text)
    return ["".join(each) for each in found]


class _Page(HTMLParser):
    """Collects a page's anchors, what a reader can follow, and what a browser loads unasked."""

    def __init__(self, text: str) -> None:
        super().__init__()
        self.anchors: set[str] = {""}
        self.followed: list[str] = []
        self.loaded = _in_css("".join(re.findall(r"<style.*?</style>", text, re.DOTALL)))
        self.feed(text)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        for name, value in ((name, value) for name, value in attrs if value):
            if name == "id" or (tag, name) == ("a", "name"):
                self.anchors.add(value)
            elif (tag, name) == ("a", "href"):
                self.followed.append(value)
            elif name in ("src", "href", "xlink:href", "poster", "data"):
                self.loaded.append(value)
            elif name == "srcset":
                self.loaded += [each.split()[0] for each in value.split(",") if each.strip()]
            elif name == "style":
                self.loaded += _in_css(value)


def faults(site: Path) -> Iterator[str]:
    site = site.resolve()
    pages = {path: _Page(path.read_text(encoding="utf-8")) for path in site.rglob("*.html")}
    links = [(path, url, False) for path, page in pages.items() for url in page.followed]
    links += [(path, url, True) for path, page in pages.items() for url in page.loaded]
    for path in site.rglob("*.css"):
        links += [(path, url, True) for url in _in_css(path.read_text(encoding="utf-8"))]
    for path, url, is_loaded in sorted(set(links)):
        parts, where = urlsplit(url), path.relative_to(site)
        if parts.scheme or parts.netloc:
            if is_loaded and parts.scheme != "data":
                yield f"{where} loads {url} from outside the site"
            continue
        target = (path.parent / unquote(parts.path)).resolve() if parts.path else path
        if not target.is_file() or not target.is_relative_to(site):
            yield f"{where} refers to {url}, which is not in the site"
        elif target in pages and unquote(parts.fragment) not in pages[target].anchors:
            yield f"{where} refers to {url}, whose anchor does not exist"
