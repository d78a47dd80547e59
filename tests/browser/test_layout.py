"""Every node and buffer is drawn, in view, large enough, and clear of the others."""

import itertools
import math
from pathlib import Path

import pytest
from page import ROOT, Opener, Page

# The centre of an element and its drawn radius, in pixels; turning a square changes neither.
DISC = """{
  const r = e.getBoundingClientRect(), m = e.getScreenCTM();
  return [r.x + r.width / 2, r.y + r.height / 2, e.getBBox().height * Math.hypot(m.a, m.b) / 2];
}"""
FONT_PX = """{
  const m = e.getScreenCTM();
  return e.getAttribute("font-size") * Math.hypot(m.a, m.b);
}"""

# The links that pass through a name's letters.
CROSSINGS = """{
  const box = e.getBBox(), margin = box.height / 5, toName = e.getCTM().inverse();
  return [...document.querySelectorAll("#stage .lane")].filter((lane) => {
    const there = toName.multiply(lane.getCTM());
    for (let along = 0; along < lane.getTotalLength(); along += 4) {
      const { x, y } = lane.getPointAtLength(along).matrixTransform(there);
      if (x > box.x && x < box.x + box.width && y > box.y + margin && y < box.y + box.height - margin) return true;
    }
  }).map((lane) => [e.textContent, lane.parentNode.dataset.link]);
}"""
CARNET = ROOT.parent / "shared/topologies/Carnet.graphml"


def assert_names_are_off_the_links(page: Page) -> None:
    crossings = page.each("#stage .name.outside", CROSSINGS)
    assert crossings and not any(crossings), [it for it in crossings if it]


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
    assert_names_are_off_the_links(page)


@pytest.mark.skipif(not CARNET.exists(), reason="it needs the Topology Zoo's files")
def test_a_real_network(open_page: Opener) -> None:
    page = open_page(str(CARNET))
    page.photograph("carnet")
    assert_legible(page, 44)
    assert_names_are_off_the_links(page)


def test_a_projector_shows_the_controls_and_the_legend(open_page: Opener) -> None:
    page = open_page("ring:6")
    try:
        page.resize(1024, 768)
        page.photograph("projector")
        parts = "#corrupt, #step, .legend li, #ledger, #stage, #narrator"
        for box in page.each(parts, "e.getBoundingClientRect().toJSON()"):
            assert 0 <= box["left"] < box["right"] <= 1024, box
            assert 0 <= box["top"] < box["bottom"] <= 768, box
    finally:
        page.resize(1440, 860)
