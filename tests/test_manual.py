import re

import pytest
from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_to_pages_and_headings_that_exist(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_guide_stays_short_and_every_picture_is_used():
    guide = [page for page in PAGES if page.parent.name == "guide"]
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in guide) <= 9000
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [image.name for image in (ROOT / "docs/images").iterdir() if image.name not in text] == []
