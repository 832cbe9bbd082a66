"""The report in a real browser, away from its run folder."""

import io
import shutil

import numpy as np
import pytest
from PIL import Image

QUIET = [
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
SOFTWARE_WEBGL = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    if (path := next(found, None)) is None:
        pytest.skip("Chromium is not on PATH")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET + SOFTWARE_WEBGL)


@pytest.fixture
def open_report(browser, pine_run, tmp_path):
    """Open the page at a width. Afterwards, it must have made no error and no request."""
    address = shutil.copyfile(pine_run / "report.html", tmp_path / "report.html").as_uri()
    page, errors, requests = browser.new_page(offline=True), [], []
    page.set_default_timeout(90_000)
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: requests.append(request.url))

    def opened(width, script=""):
        page.set_viewport_size({"width": width, "height": 800})
        page.add_init_script(script)
        page.goto(address)
        return page

    yield opened
    page.close()
    assert errors == []
    assert [url for url in requests if not url.startswith("data:")] == [address]


def foliage(plot):
    pixels = np.asarray(Image.open(io.BytesIO(plot.screenshot())).convert("RGB"), dtype=int)
    red, green, blue = pixels.transpose(2, 0, 1)
    return (green > red + 30) & (green > blue + 30)


def assert_reads_well(page, width):
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator(".verdict").first.bounding_box()["y"] < 400
    scales = page.evaluate(
        "[...document.images].filter(each => each.offsetParent)"
        ".map(each => each.width / each.naturalWidth)"
    )
    assert len(scales) > 10
    assert min(scales) * 200 / 72 * 8 >= 8  # Labels of 8 points at 200 dpi keep 8 pixels.


@pytest.mark.slow
def test_trees_are_drawn_and_turn_together_on_a_laptop(open_report):
    page = open_report(1280)
    page.wait_for_selector("#stage[data-drawn='1']")
    assert_reads_well(page, 1280)
    assert page.locator(".pane b").first.inner_text() == "Simulated target"
    target, fitted, _ = page.locator(".plot").all()
    assert foliage(target).sum() > 300
    before = foliage(fitted)
    assert before.sum() > 300

    target.hover()
    box = target.bounding_box()
    page.mouse.down()
    page.mouse.move(box["x"] + 0.7 * box["width"], box["y"] + 0.5 * box["height"], steps=3)
    page.mouse.up()
    assert (foliage(fitted) != before).sum() > before.sum() / 2

    page.select_option("#view", index=0)
    page.wait_for_selector("#stage[data-drawn='0']")
    assert page.locator(".pane span").first.inner_text() == "4 years"
    assert foliage(page.locator(".plot").first).sum() > 100


@pytest.mark.slow
def test_it_fits_a_phone_and_labels_stay_text(open_report):
    page = open_report(390)
    page.wait_for_selector("#stage[data-drawn]")
    assert_reads_well(page, 390)
    assert foliage(page.locator(".plot").first).sum() > 100
    assert page.locator("option").last.text_content() == "=&lt;i&gt; $x_{$ 松.csv, 6 years"
    assert "</script><b id='own'>" in page.locator("#repeat").text_content()
    assert page.locator("#own").count() == 0


@pytest.mark.slow
def test_side_views_stand_in_without_webgl(open_report):
    page = open_report(1280, "HTMLCanvasElement.prototype.getContext = () => null")
    assert foliage(page.locator("#trees img").last).sum() > 300
    assert page.locator("#view").is_hidden()
