"""Every link of the manual leads to a file, and to a heading that is there."""

import re
from pathlib import Path


def anchors(page: Path) -> set[str]:
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", it.lower()).replace(" ", "-") for it in headings}


broken = []
for page in [Path("README.md"), *Path("docs").rglob("*.md")]:
    for file, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{page}: {file}#{anchor}")
assert not broken, "\n".join(broken)
print("ok: the manual's links")
