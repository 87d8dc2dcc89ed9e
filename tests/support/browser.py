"""A real browser, for pages that a test's own server serves."""

import os
import shutil
from contextlib import contextmanager
from unittest.mock import patch

from tests.support.servers import missing

PROGRAMS = ("chromium", "chromium-browser", "google-chrome")


@contextmanager
def browser_page(base_url, **context):
    """A Playwright page whose relative URLs start at `base_url`. A script error fails the test."""
    program = next(filter(None, map(shutil.which, PROGRAMS)), None) or missing("chromium is not installed")
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        missing("playwright is not installed")
    # Playwright runs an event loop in this thread, which Django would take for async code.
    with patch.dict(os.environ, DJANGO_ALLOW_ASYNC_UNSAFE="1"), sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        try:
            page = browser.new_page(
                base_url=base_url, **{"viewport": {"width": 1280, "height": 900}, **context}
            )
            errors = []
            page.on("pageerror", lambda error: errors.append(error))
            yield page
            assert not errors
        finally:
            browser.close()


def sign_in(page, username, password, admin="/admin/"):
    page.goto(f"{admin}login/?next={admin}")
    page.fill("#id_username", username)
    page.fill("#id_password", password)
    page.click("[type=submit]")
    page.wait_for_url(f"**{admin}")


def screenshot(page, name):
    """Saved only when TEST_SCREENSHOTS names a folder."""
    if folder := os.environ.get("TEST_SCREENSHOTS"):
        page.screenshot(path=os.path.join(folder, f"{name}.png"), full_page=True)
