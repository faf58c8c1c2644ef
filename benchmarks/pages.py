"""`gridtick bench pages` with ten real tabs of headless Chromium, which then share the machine with the daemon.

Usage: python benchmarks/pages.py
"""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gridtick.experiments.bench.punctuality import open_pages
from gridtick.experiments.bench.rows import Setting
from gridtick.experiments.bench.run import show

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from browser import chromium, open_page


@contextmanager
def tabs(url: str) -> Iterator[None]:
    with chromium() as browser:
        for page in [open_page(browser, url) for _ in range(10)]:
            page.get_by_text("cycles were over 10 ms late").wait_for()
        yield


if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as folder:
        show(list(open_pages(Setting(folder=Path(folder)), tabs)), "With Chromium")
