"""The page as the system's Chromium shows and prints it."""

import re
import shutil

import pytest

pytestmark = pytest.mark.slow
# They keep the browser itself off the network.
FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]
# A4 less the page's margins, in CSS pixels.
PRINTED_WIDTH = 672


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("install Chromium, and put it on the PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        started = playwright.chromium.launch(executable_path=chromium, args=FLAGS)
        yield started
        started.close()


@pytest.fixture
def tab(browser, page):
    opened = browser.new_page(offline=True)
    opened.requested, opened.complaints = [], []
    opened.on("request", lambda request: opened.requested.append(request.url))
    opened.on("console", lambda message: opened.complaints.append(message.text))
    opened.goto(page.as_uri())
    yield opened
    opened.close()


def test_it_is_one_file_whose_plots_all_show(tab, page):
    widths = tab.evaluate("[...document.images].map(image => image.naturalWidth)")

    assert [url for url in tab.requested if not url.startswith("data:")] == [page.as_uri()]
    assert not tab.complaints
    assert len(widths) == 3
    assert min(widths) > 0


def test_labels_stay_text(tab, labels):
    assert tab.inner_text("h1") == tab.title() == "<i>PCB</i> & co"
    assert set(labels) <= set(tab.locator("td").all_inner_texts())
    assert tab.locator("b, i, r, script").count() == 0


@pytest.mark.parametrize("width", [320, 1280])
def test_the_verdict_is_in_view_and_nothing_overflows(tab, width):
    tab.set_viewport_size({"width": width, "height": 600})
    verdict = tab.locator(".passed").bounding_box()

    assert verdict["y"] < tab.locator("img").first.bounding_box()["y"]
    assert verdict["y"] + verdict["height"] < 600 or width < 600
    assert tab.evaluate("document.documentElement.scrollWidth") <= width


def test_it_prints_whole(tab):
    tab.emulate_media(media="print")
    tab.set_viewport_size({"width": PRINTED_WIDTH, "height": 900})
    edges = tab.eval_on_selector_all(
        "table, img, pre", "all => all.map(each => each.getBoundingClientRect().right)"
    )

    assert max(edges) <= PRINTED_WIDTH
    assert not tab.locator("nav").is_visible()
    assert 3 <= len(re.findall(rb"/Type /Page\b", tab.pdf(format="A4"))) <= 8
