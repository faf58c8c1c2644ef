"""Headless Chromium, which asks no host for anything of its own."""

import os
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright

LAPTOP, PHONE = {"width": 1366, "height": 768}, {"width": 390, "height": 844}
_QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@contextmanager
def chromium():
    path = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    if not path:
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=[*_QUIET, "--disable-gpu", "--no-first-run"])
        try:
            yield browser
        finally:
            browser.close()


def rows(page, title):
    """The cells of the table with this title, by the first of each row."""
    found = page.locator(".table", has=page.locator("h3", has_text=title)).locator("tbody tr")
    found.first.wait_for()
    cells = found.evaluate_all("rows => rows.map(row => [...row.cells].map(cell => cell.textContent))")
    return {name: rest for name, *rest in cells}


def open_page(browser, url, size=LAPTOP, **options):
    """The page's `faults` are its script errors and dialogs, and `asked` the addresses that it requested."""
    page = browser.new_context(viewport=size, **options).new_page()
    page.faults, page.asked = [], []
    page.on("pageerror", lambda error: page.faults.append(str(error)))
    page.on("dialog", lambda dialog: (page.faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: page.asked.append(request.url))
    page.set_default_timeout(40_000)
    page.goto(url)
    return page
