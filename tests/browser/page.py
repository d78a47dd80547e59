"""The dashboard as a user handles it, and the cluster behind it."""

import json
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from selenium.webdriver.chrome.webdriver import WebDriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select

ROOT = Path(__file__).resolve().parents[2]
PATIENCE_S = 90


@dataclass
class Cluster:
    binary: str
    directory: Path

    def command(self, *arguments: str) -> list[str]:
        return [self.binary, *arguments, "--dir", str(self.directory)]

    def run(self, *arguments: str) -> str:
        command = self.command(*arguments)
        return subprocess.check_output(command, text=True, timeout=2 * PATIENCE_S)

    def firings(self) -> int:
        """How many rules have fired, by the nodes' own count."""
        nodes = json.loads(self.run("status", "--json"))["nodes"].values()
        return sum(sum(node["rules"].values()) for node in nodes)


@dataclass
class Page:
    browser: WebDriver
    cluster: Cluster
    server: subprocess.Popen[str]
    url: str

    def script(self, source: str, *arguments: object) -> Any:
        return self.browser.execute_script(source, *arguments)

    def each(self, selector: str, expression: str) -> list[Any]:
        """`expression` for each matching element `e`, all read at one moment."""
        elements = "[...document.querySelectorAll(arguments[0])]"
        return list(self.script(f"return {elements}.map(e => {expression})", selector))

    def count(self, selector: str) -> int:
        return len(self.each(selector, "0"))

    def text(self, selector: str) -> str:
        return " ".join(self.each(selector, "e.innerText"))

    def resize(self, width: int, height: int) -> None:
        screen = {
            "width": width,
            "height": height,
            "deviceScaleFactor": 1,
            "mobile": False,
        }
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        self.wait_until(
            "the new size", lambda: self.script("return innerWidth") == width
        )

    def click(self, selector: str) -> None:
        self.browser.find_element(By.CSS_SELECTOR, selector).click()

    def choose(self, menu: str, value: str) -> None:
        Select(self.browser.find_element(By.ID, menu)).select_by_value(value)

    def press(self, selector: str, caption: str) -> None:
        """Clicks, and waits for the caption that reports the action."""
        self.script("document.getElementById('narrator').replaceChildren()")
        self.click(selector)
        self.wait_for_text("#narrator", caption)

    def send(self, source: str, destination: str, text: str) -> None:
        self.choose("from", source)
        self.choose("to", destination)
        field = self.browser.find_element(By.ID, "text")
        field.clear()
        field.send_keys(text)
        self.press("#send", "has accepted")

    def ledger(self) -> dict[str, int]:
        figures = self.each("[data-figure]", "[e.dataset.figure, e.textContent]")
        return {name: int(value.replace(",", "")) for name, value in figures}

    def wait_until(self, what: str, holds: Callable[[], object]) -> None:
        deadline = time.monotonic() + PATIENCE_S
        while not holds():
            if time.monotonic() > deadline:
                picture, caption = self.photograph("failure"), self.text("#narrator")
                raise AssertionError(f"never saw {what}; {caption!r}; see {picture}")
            time.sleep(0.05)

    def wait_for(self, selector: str) -> None:
        self.wait_until(selector, lambda: self.count(selector))

    def wait_for_text(self, selector: str, text: str) -> None:
        self.wait_until(f"{text!r} in {selector}", lambda: text in self.text(selector))

    def wait_for_ledger(self, **figures: int) -> None:
        self.wait_until(str(figures), lambda: figures.items() <= self.ledger().items())

    def photograph(self, name: str) -> Path:
        path = ROOT / "target/screenshots" / f"{name}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(self.browser.get_screenshot_as_png())
        return path


Opener = Callable[[str], Page]
