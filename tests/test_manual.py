"""Checks the links in the README, CONTRIBUTING.md, CHANGELOG.md and docs/, and that the README lists every page."""

import re
from pathlib import Path

import pytest
from markdown_it import MarkdownIt

ROOT = Path(__file__).resolve().parents[1]
README, PAGES = ROOT / "README.md", sorted((ROOT / "docs").rglob("*.md"))
CONTRIBUTING, CHANGELOG = ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md"
parse = MarkdownIt().enable("table").parse


def links(text):
    parts = [part for token in parse(text) for part in token.children or ()]
    targets = [part.attrs.get("href") or part.attrs["src"] for part in parts if part.type in ("link_open", "image")]
    return [target for target in targets if "://" not in target]


def heading_anchors(path):
    """Return the URL fragments that GitHub makes from a page's headings."""
    tokens = parse(path.read_text())
    headings = [tokens[i + 1].content for i, token in enumerate(tokens) if token.type == "heading_open"]
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    for link in links(page.read_text()):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in heading_anchors(target)):
            yield link


@pytest.mark.parametrize("page", [README, CONTRIBUTING, CHANGELOG, *PAGES], ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    assert list(broken_links(page)) == []


def test_a_missing_file_image_or_heading_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# It's `here`\n\n[a](#its-here) [b](page.md#gone) ![c](gone.png)\n\n| x |\n|---|\n| [d](gone.md) |\n"
    )
    assert list(broken_links(page)) == ["page.md#gone", "gone.png", "gone.md"]


def test_every_page_is_in_the_readmes_table():
    listed = links(README.read_text().partition("\n## The manual\n")[2])
    assert {ROOT / link.partition("#")[0] for link in listed} == {*PAGES, CONTRIBUTING, CHANGELOG}
