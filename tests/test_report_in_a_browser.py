"""Run by hand, with the `browser` extra and Chromium: `make browser`."""

import os
import shutil

import pytest

pytestmark = pytest.mark.skipif(not os.environ.get("BROWSER_TEST"), reason="run by make browser")


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("photons", "--target bell"),
        ("gate", "--target H"),
        ("sweep", "--by hours"),
        ("detector", ""),
    ],
)
def test_the_page_is_quiet_fits_and_keeps_names_as_text(command, root, tmp_path, name, words):
    from playwright.sync_api import sync_playwright

    markup = "<img src=x onerror=alert(1)>" + "long" * 20 + ".csv"
    source = shutil.copy(root / f"examples/simulated_{name}.csv", tmp_path / markup)
    report = tmp_path / "page.html"
    assert command("estimate", source, *words.split(), "--report", report)[0] == 0
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for width in (1280, 360):
            page, events, requests = (
                browser.new_page(viewport={"width": width, "height": 800}),
                [],
                [],
            )
            for event in ("console", "pageerror", "dialog"):
                page.on(event, lambda found, events=events: events.append(found))
            page.on("request", lambda request, seen=requests: seen.append(request.url))
            page.goto(report.as_uri())
            assert not events and [u for u in requests if not u.startswith("data:")] == [
                report.as_uri()
            ]
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
            assert markup in page.locator("h1").first.inner_text()
            page.screenshot(path=tmp_path / f"{width}.png", full_page=True)
