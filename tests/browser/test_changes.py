"""Meshes that re-form, and trees that are changed from the page."""

import pytest
from page import ROOT, Opener
from PIL import Image


def test_a_mesh_re_forms_round_cut_links_and_the_ledger_stays_clean(
    open_page: Opener, pytestconfig: pytest.Config
) -> None:
    page = open_page("grid:4x3")
    page.wait_until("six spares", lambda: page.count("#stage .road.spare") == 6)
    assert page.each("#stage .node.root", "e.dataset.node") == ["n0"]
    page.choose("rate", "1000")
    for link in ["n1 n2", "n0 n4"]:
        page.choose("link", link)
        page.press("#cut", "re-forms")
    page.wait_until("four spares", lambda: page.count("#stage .road.spare") == 4)
    assert page.count("#stage .road.down") == 2
    delivered = page.ledger()["delivered"]
    page.wait_until("traffic", lambda: page.ledger()["delivered"] > delivered + 5000)
    picture = page.photograph("mesh")
    if pytestconfig.getoption("update_image"):
        small = (
            Image.open(picture).convert("RGB").quantize(256, dither=Image.Dither.NONE)
        )
        small.save(ROOT / "docs/images/mesh.png", optimize=True)
    page.choose("rate", "0")
    page.wait_for_ledger(on_the_way=0, lost=0, duplicated=0)


def test_a_node_is_added_moved_and_removed(open_page: Opener) -> None:
    page = open_page("chain:3")
    page.click("#changes summary")
    page.choose("sponsor", "n2")
    page.press("#join", "n3 is a new process under n2")
    page.wait_for('#stage [data-link="n2 n3"]')
    page.send("n0", "n3", "welcome")
    page.choose("mover", "n3")
    page.choose("new-parent", "n0")
    page.press("#move", "now hangs under n0")
    page.wait_until("the old link gone", lambda: not page.count('[data-link="n2 n3"]'))
    page.photograph("changed")
    page.choose("leaver", "n3")
    page.press("#remove", "has left")
    page.wait_until("three nodes", lambda: page.count("#stage .node") == 3)
    page.wait_for_ledger(delivered=1, lost=0)
