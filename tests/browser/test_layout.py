"""Every node and buffer is drawn, in view, large enough, and clear of the others."""

import itertools
import math
from pathlib import Path

import pytest
from page import Opener, Page

# The centre of an element and its drawn radius, in pixels; turning a square changes neither.
DISC = """{
  const r = e.getBoundingClientRect(), m = e.getScreenCTM();
  return [r.x + r.width / 2, r.y + r.height / 2, e.getBBox().height * Math.hypot(m.a, m.b) / 2];
}"""
FONT_PX = """{
  const m = e.getScreenCTM();
  return e.getAttribute("font-size") * Math.hypot(m.a, m.b);
}"""


def assert_legible(page: Page, nodes: int) -> None:
    assert page.count("#stage .node") == nodes
    for kind, expected in [
        ("IN", 2 * nodes - 2),
        ("OUT", 2 * nodes - 2),
        ("EXT", nodes),
    ]:
        assert page.count(f"#stage [data-kind={kind}][data-state=empty]") == expected
    [stage] = page.each("#stage", "e.getBoundingClientRect().toJSON()")
    for box in page.each(
        "#stage :is(.name, .box)", "e.getBoundingClientRect().toJSON()"
    ):
        assert stage["left"] <= box["left"] < box["right"] <= stage["right"]
        assert stage["top"] <= box["top"] < box["bottom"] <= stage["bottom"]
    for a, b in itertools.combinations(page.each("#stage :is(.disc, .box)", DISC), 2):
        assert math.dist(a[:2], b[:2]) >= 0.95 * (a[2] + b[2]), (a, b)
    assert min(page.each("#stage .name", FONT_PX)) >= 7


@pytest.mark.parametrize("tree", ["chain:2", "binary:7", "chain:30", "binary:127"])
def test_generated_trees(open_page: Opener, tree: str) -> None:
    page = open_page(tree)
    page.photograph(tree.replace(":", "-"))
    assert_legible(page, int(tree.split(":")[1]))


def test_hubs_and_long_names(open_page: Opener, tmp_path: Path) -> None:
    links = [("Zürich", "Genève"), ("Zürich", "Lugano"), ("Genève", "Lausanne")]
    for hub, sites in [("Zürich", 16), ("Genève", 10), ("Lugano", 9), ("Lausanne", 5)]:
        links += [(hub, f"{hub} site {site}") for site in range(sites)]
    file = tmp_path / "sites.csv"
    file.write_text("".join(f"{a},{b}\n" for a, b in links), encoding="utf-8")
    page = open_page(str(file))
    page.photograph("hubs-44")
    assert_legible(page, 44)
