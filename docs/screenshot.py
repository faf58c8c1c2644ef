"""Makes the README's picture from a running demo: make screenshot"""

import subprocess
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from browser import chromium, open_page

with subprocess.Popen(
    [sys.executable, "-m", "gridtick.cli", "demo", "field33", "--duration", "2h"], stderr=subprocess.PIPE, text=True
) as demo:
    try:
        url = next(line.split()[-1] for line in demo.stderr or () if line.startswith("Live page"))
        with chromium() as browser:
            page = open_page(browser, url)
            page.get_by_text("In the core").wait_for(timeout=120_000)
            bottom = page.locator("section", has_text="The last minute").bounding_box()
            clip = {"x": 0, "y": 0, "width": 1366, "height": bottom["y"] + bottom["height"] + 8}
            page.screenshot(path=Path(__file__).parent / "page.png", full_page=True, clip=clip)
    finally:
        demo.terminate()
