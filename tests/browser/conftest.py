"""One browser for the whole run, and a cluster with its dashboard for each test."""

import re
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import pytest
from page import PATIENCE_S, Cluster, Opener, Page
from selenium.webdriver.chrome.options import Options
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.chrome.webdriver import WebDriver


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--snaptree", required=True, help="the binary to test")
    parser.addoption("--update-image", action="store_true", help="renew docs/images")


@pytest.fixture(scope="session")
def browser() -> Iterator[WebDriver]:
    options = Options()
    options.binary_location = "/usr/bin/chromium"
    # Chromium's sandbox does not start as root, which is how CI runs.
    for flag in ["headless", "no-sandbox", "disable-dev-shm-usage", "disable-gpu"]:
        options.add_argument(f"--{flag}")
    # The browser's own services must not call out.
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.add_argument("--no-proxy-server")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    with WebDriver(options=options, service=Service("/usr/bin/chromedriver")) as driver:
        screen = {"width": 1440, "height": 860, "deviceScaleFactor": 1, "mobile": False}
        driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        yield driver


@pytest.fixture
def open_page(
    browser: WebDriver, tmp_path: Path, pytestconfig: pytest.Config
) -> Iterator[Opener]:
    cluster = Cluster(pytestconfig.getoption("snaptree"), tmp_path / "cluster")
    with ExitStack() as cleanup:

        def start(tree: str) -> Page:
            cluster.run("up", "--tree", tree, "--mesh", "--detach")
            cleanup.callback(cluster.run, "down")
            command = cluster.command("dashboard", "--listen", "127.0.0.1:0")
            server = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
            cleanup.callback(server.communicate, timeout=PATIENCE_S)
            cleanup.callback(server.terminate)
            assert server.stdout
            url = re.search(r"http://\S+", server.stdout.readline())
            assert url
            cleanup.callback(browser.get, "about:blank")
            browser.get(url[0])
            page = Page(browser, cluster, server, url[0])
            page.wait_for_text("#health", "links up")
            page.wait_until("every node", lambda: not page.count("#stage .silent"))
            return page

        yield start
        log = browser.execute("getLog", {"type": "browser"})["value"]
        # Refused requests are logged too, and some tests ask for those.
        assert [entry for entry in log if entry["source"] != "network"] == []
