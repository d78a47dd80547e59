"""Each control does to the real nodes what it says, and the page shows the result."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from page import ROOT, Opener, Page
from PIL import Image

MARKUP = "<img src=x onerror=alert(1)> & <b>ü</b>"
FULL = "#stage .buffer[data-state=full]"


def step(page: Page) -> str:
    """Fires one rule, and returns its name."""
    page.press("#step", "the paper")
    return str(page.each("#narrator h3", "e.firstChild.textContent")[0])


def test_messages_arrive_once_after_a_corruption(open_page: Opener) -> None:
    page = open_page("binary:7")
    page.press("#corrupt", "Overwrote the state of 7 nodes")
    page.wait_for("#stage .node.misrouting")
    page.photograph("corrupted")
    page.send("n3", "n6", MARKUP)
    page.wait_for_text("#arrivals", MARKUP)
    assert page.count("#arrivals :is(img, code *)") == 0
    page.wait_for_text("#health", "routes right")
    page.wait_for_ledger(sent=1, delivered=1, lost=0, duplicated=0)

    page.choose("rate", "1000")
    page.wait_for("#stage .moving")
    page.wait_until("traffic", lambda: page.ledger()["delivered"] > 1000)
    page.wait_until("a rate", lambda: not page.text("#throughput").startswith("0 "))
    assert page.count("#plot .curve") == 1
    page.choose("rate", "0")
    page.wait_for_text("#narrator", "Traffic has stopped")
    page.wait_for_text("#verdict", "✓ exactly once")

    def has_ghosts() -> bool:
        page.press("#corrupt", "Overwrote")
        return page.ledger()["ghosts"] > 0

    page.wait_until("a corruption that leaves a ghost", has_ghosts)
    page.wait_for_text("#arrivals", "a ghost at")
    page.click("#stage .node[data-node=n2] .name")
    page.wait_for_text("#inspector", "3 links, so 7 buffers")
    page.press("#corrupt", "Overwrote the state of n2,")


def test_a_cut_link_and_a_dead_node_show_where_messages_wait(open_page: Opener) -> None:
    page = open_page("chain:3")
    page.choose("link", "n1 n2")
    page.press("#cut", "is cut")
    page.wait_for("#stage .road.down[data-link='n1 n2']")
    page.send("n0", "n2", "held up")
    page.wait_for_text("#waiting", "for n2")
    page.wait_for_ledger(on_the_way=1, lost=0)
    page.photograph("cut")
    page.press("#heal", "may connect again")
    page.wait_for_ledger(delivered=1, on_the_way=0)
    assert page.count("#stage .road.down") == 0

    page.cluster.run("fault", "kill", "n2")
    page.wait_for("#stage .node.silent[data-node=n2]")
    assert page.count("#stage [data-node=n2] .buffer[data-state=unknown]") == 3
    page.server.terminate()
    page.wait_for_text("#health", "this picture is old")


def test_the_token_breaks_a_deadlock_one_rule_at_a_time(
    open_page: Opener, pytestconfig: pytest.Config
) -> None:
    page = open_page("binary:7")
    page.press("#corrupt", "Overwrote")
    page.choose("rate", "1000")
    page.send("n3", "n6", "hello, after the fault")
    page.wait_for_text("#health", "routes right")
    page.wait_until("traffic", lambda: page.ledger()["delivered"] > 5000)
    page.choose("rate", "0")
    page.wait_for_text("#narrator", "Traffic has stopped")
    page.wait_for_text("#verdict", "✓ exactly once")
    page.wait_until(
        "rest", lambda: not page.count("#stage .buffer:not([data-state=empty])")
    )
    page.press("#pause", "No rule fires")
    page.choose("shape", "sub_cycle")
    page.press("#deadlock", "a ring of buffers is full")
    page.wait_until("seven frames", lambda: page.count(FULL) == 7)

    dashes: dict[str, str] = {}
    for _ in range(60):
        styles = "[e.dataset.phase, getComputedStyle(e).strokeDasharray]"
        dashes.update(page.each("#stage .trail", styles))
        before = page.cluster.firings()
        rule = step(page)
        assert page.cluster.firings() == before + 1
        if rule == "break sub-cycle":
            break
    assert "R14" in page.text("#narrator h3")
    assert "EXT" in page.text("#narrator p")
    page.wait_for(f"{FULL}[data-kind=EXT]")
    assert {"search", "validate", "confirm"} <= dashes.keys()
    assert len(set(dashes.values())) == len(dashes), "phases differ without colour"
    assert "E" in page.each("#stage [data-phase=escort] .badge text", "e.textContent")

    picture = page.photograph("token")
    if pytestconfig.getoption("update_image"):
        small = (
            Image.open(picture).convert("RGB").quantize(256, dither=Image.Dither.NONE)
        )
        small.save(ROOT / "docs/images/dashboard.png", optimize=True)
    page.press("#run", "full speed")
    page.wait_for_text("#verdict", "✓ exactly once")


def test_slow_motion_steps_by_itself(open_page: Opener) -> None:
    page = open_page("chain:2")
    page.press("#slow", "One rule fires at a time")
    page.send("n0", "n1", "slowly")
    page.wait_for_ledger(delivered=1)
    page.wait_for_text("#steps", "deliver")
    assert "generate" in page.text("#steps")

    page.press("#run", "full speed")
    page.script("const real = setTimeout; setTimeout = (f, ms) => real(f, ms / 20)")
    page.click("#deadlock")
    page.wait_for_text("#narrator", "At rest again")
    assert "break full cycle R13" in page.text("#steps")
    page.wait_for("#run[aria-pressed=true]")
    page.wait_for_ledger(sent=5, delivered=5, duplicated=0)


def test_another_origin_cannot_drive_it(open_page: Opener, tmp_path: Path) -> None:
    page = open_page("chain:2")
    attempt = """
      const [url, body] = [arguments[0] + "api/action", '{"action": "corrupt"}'];
      const headers = { "content-type": "application/json" };
      const tries = ["cors", "no-cors"].map(mode => fetch(url, { method: "POST", mode, headers, body }));
      tries.push(fetch(arguments[0] + "api/state"));
      return Promise.all(tries.map(reply => reply.then(r => r.ok, () => false)));
    """
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as other:
        threading.Thread(target=other.serve_forever, daemon=True).start()
        page.browser.get(f"http://127.0.0.1:{other.server_port}/")
        other.shutdown()
    assert page.script(attempt, page.url) == [False, False, False]
    assert page.cluster.firings() == 0
    refusals = page.browser.execute("getLog", {"type": "browser"})["value"]
    assert any("CORS" in entry["message"] for entry in refusals)

    page.browser.get(page.url)
    assert page.script(attempt, page.url)[0], "the same call works from its own page"
