"""Reports in Chromium: on a phone, on a desk and on paper."""

import base64
import os
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import bayessid_nb as bs
from bayessid_nb.foundations.systems import shaken

BOARD = Path(os.environ.get("BAYESSID_RECORDS_DIR", "unset")) / "tests" / "tclab_mimo.txt"
SCRIPT = "<script>document.title='hacked'</script>"
A4_TEXT_WIDTH = 703  # pixels: 210 mm, less the page's margins
VIEWS = {"phone": (360, "screen"), "desk": (1280, "screen"), "paper": (A4_TEXT_WIDTH, "print")}
IMAGES = "[...document.images].map(i => [i.currentSrc, i.getBoundingClientRect().width])"
CLIPPED = """[...document.querySelectorAll("td, pre, li, img, figcaption")].filter(node =>
    node.getBoundingClientRect().right > innerWidth || node.scrollWidth > node.clientWidth + 1
).map(node => node.outerHTML.slice(0, 99))"""


def step_test():
    u = np.repeat([30.0, 40.0], [15, 135])
    y = 35 + lfilter([0] * 6 + [0.013], [1, -0.967], u - 30)
    y += 0.15 * np.random.default_rng(0).standard_normal(150)
    names = ['"><img src=x onerror=alert(1)>'], [SCRIPT], ["%"], ["<b>"]
    return bs.Record(y, u, 4.0, *names, time_unit="s")


def two_heaters():
    if not BOARD.is_file():
        pytest.skip("BAYESSID_RECORDS_DIR is not set")
    return bs.read(BOARD, time=0, inputs=[1, 2], outputs=[3, 4])


def column_with_gaps():
    """Four by four, with dead times of over a thousand seconds."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.choice([-1.0, 1.0], (50, 4)), 8, axis=0)
    y = 0.05 * rng.standard_normal((400, 4))
    for o, i in [(0, 0), (0, 1), (1, 1), (2, 2), (3, 2), (3, 3)]:
        y[:, o] += lfilter([0] * (3 + o) + [0.2 * (1 + i)], [1, -0.8], u[:, i])
    y[100:130] = u[100:130] = y[200:230, 1] = np.nan
    dates = pd.date_range("2025-03-01", periods=400, freq="10min")
    names = [f"FIC10{i}.OP" for i in range(4)], [f"column.TT20{o}.PV" for o in range(4)]
    log = bs.Record(pd.DataFrame(y, dates), u, input_names=names[0], output_names=names[1])
    return replace(log, input_units=["%"] * 4, output_units=["°C"] * 4)


def tower():
    shapes = np.array([[1, 0.7, 0.3], [-0.5, 0.4, 1]])
    return bs.Record(shaken(np.random.default_rng(0), [0.04, 0.11], 0.02, shapes, 2000), dt=0.01)


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    chromium = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if chromium is None:
        pytest.skip("Chromium is not on PATH")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


def smallest_type(source, shown_width):
    """The size in pixels of the smallest text of an embedded drawing, as it is shown."""
    svg = base64.b64decode(source.partition(",")[2]).decode()
    drawn_width = float(re.search(r'viewBox="0 0 ([\d.]+)', svg)[1])
    sizes = re.findall(r"font(?:-size)?:[^;\"]*?([\d.]+)px", svg)
    return min(map(float, sizes)) * shown_width / drawn_width


def check_view(page, width, media):
    page.set_viewport_size({"width": width, "height": 720})
    page.emulate_media(media=media)
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    page.wait_for_function("[...document.images].every(image => image.complete)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate(CLIPPED) == []
    images = page.evaluate(IMAGES)
    assert len(images) >= 5 and min(smallest_type(*image) for image in images) >= 9
    assert page.locator("#the-data img").first.bounding_box()["width"] > 0.85 * width


@pytest.mark.parametrize("source", [step_test, two_heaters, column_with_gaps, tower])
def test_a_report_can_be_read_anywhere(source, browser, tmp_path):
    record = source()
    fit = bs.identify(record, **({"method": "truncation", "order": 4} if source is tower else {}))
    path = bs.write_report(tmp_path / "report.html", fit, record, title=f"{SCRIPT}.csv")
    page, requests, complaints = browser.new_page(), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.goto(path.as_uri())

    text, main = page.inner_text("body"), page.locator("table").first
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert (complaints, page.title()) == ([], f"{SCRIPT}.csv")
    assert page.locator("script, [onerror], b").count() == 0
    assert all(page.evaluate("[...document.links].map(a => !!document.querySelector(a.hash))"))
    assert all(name in text for name in (*record.input_names, *record.output_names))
    assert main.bounding_box()["y"] < 500
    for name in (*record.input_names, *record.output_names, SCRIPT, "bayessid_nb"):
        text = text.replace(name, "")
    assert not re.findall(r"\w+_\w+|\b(?:fit|bs)\.\w+|\w+=\S|\w\(\)|\bnan\b|Error", text)
    for width, media in VIEWS.values():
        check_view(page, width, media)

    if not shutil.which("pdftotext"):
        pytest.skip("pdftotext is not on PATH")
    page.pdf(path=tmp_path / "report.pdf", prefer_css_page_size=True)
    printed = subprocess.check_output(["pdftotext", tmp_path / "report.pdf", "-"], text=True)
    cells = main.locator("td:nth-child(n+3)").all_inner_texts()
    assert set(" ".join(cells).split()) <= set(printed.split())
