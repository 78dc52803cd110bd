"""The manual's links lead somewhere, and it needs nothing that a clone lacks."""

import re

import pytest
from support import TESTS

ROOT = TESTS.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def links(page):
    """The file and the anchor of each link or picture that stays within the project."""
    for target in re.findall(r"\]\(([^)\s]+)\)", prose(page)):
        if "://" not in target:
            file, _, anchor = target.partition("#")
            yield (page.parent / file).resolve() if file else page, anchor


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_to_a_file_and_a_heading(page):
    for file, anchor in links(page):
        assert file.exists() and file.is_relative_to(ROOT), file
        assert not anchor or anchor in anchors(file), f"{file.name}#{anchor}"


def test_every_page_and_figure_is_linked_to():
    linked = {file for page in PAGES for file, _ in links(page) if file != page}
    assert {*PAGES[1:], *(ROOT / "docs" / "figures").iterdir()} - linked == set()


@each_page
def test_the_files_and_benchmarks_that_a_page_names_are_in_a_clone(page):
    text = page.read_text(encoding="utf-8")
    assert not re.search(r"\.\./shared|\bshared/", text)
    paths = re.findall(
        r"(?<![\w/.])(?:nova_mpi|benchmarks|tests|jobs|docs)/[\w./-]*\w(?![\w*{/-])", text
    )
    modules = re.findall(r"-m ((?:nova_mpi|benchmarks)\.[a-z_\d.]+)\b", text)
    paths += [module.replace(".", "/") + ".py" for module in modules]
    assert [path for path in paths if not (ROOT / path).exists()] == []
