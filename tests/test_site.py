"""Every page of the built site works in Chromium with no network, also at a phone's width.

The site is served under a sub-path, as on GitHub Pages. Set BAYESSID_SCREENSHOTS to a folder
to keep a picture of each page.
"""

import json
import os
import re
import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

pytestmark = pytest.mark.site

ROOT = Path(__file__).parents[1]
SITE = ROOT / "_docs"
SUB_PATH = "/some/book/"
SCREENS = {"desktop": {"width": 1400, "height": 1000}, "phone": {"width": 360, "height": 800}}
NO_NETWORK = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]

FAULTS = r"""() => {
    const all = selector => [...document.querySelectorAll(selector)];
    const faults = [];
    for (const math of all(".math")) {
        if (!math.querySelector(".katex") || math.querySelector(".katex-error, [style*=cc0000]"))
            faults.push("raw TeX: " + math.textContent);
    }
    const prose = (document.querySelector("main") ?? document.body).cloneNode(true);
    prose.querySelectorAll("pre, code, .math, script, style").forEach(node => node.remove());
    for (const tex of prose.textContent.match(/\\[a-zA-Z]{2,}|\$[^$\n]*\$/g) ?? [])
        faults.push("raw TeX: " + tex);
    for (const image of all("img")) {
        if (!image.naturalWidth) faults.push("broken image: " + image.src);
        if (!image.alt) faults.push("no alternative text: " + image.src.slice(0, 99));
    }
    return faults;
}"""
# A formula must lie inside the column of text, in type that can still be read.
SMALLEST_TYPE = 8
FORMULA_FAULTS = """smallest => [...document.querySelectorAll("main .math")].flatMap(math => {
    const tex = math.querySelector("annotation")?.textContent.trim().slice(0, 70);
    const boxes = [math.closest("p, li, td, th, div"), math.closest("table, main")];
    const edge = Math.min(...boxes.map(box => box.getBoundingClientRect().right)) + 1;
    const pieces = [...math.querySelectorAll(".katex-html > .base")];
    if (pieces.some(piece => piece.getBoundingClientRect().right > edge)) return "cut off: " + tex;
    const size = parseFloat(getComputedStyle(pieces[0] ?? math).fontSize);
    return size < smallest ? `tiny formula: ${size.toFixed(1)} px, ${tex}` : [];
})"""
# Whatever hides something to its right must show so, and be in the keyboard's reach.
SILENT_SCROLLERS = """() => [...document.querySelectorAll("main *:not(.katex *, code *)")]
    .filter(box => box.clientWidth && box.scrollWidth > box.clientWidth + 1)
    .filter(box => ["auto", "scroll"].includes(getComputedStyle(box).overflowX))
    .filter(box => getComputedStyle(box).boxShadow === "none" || box.tabIndex < 0)
    .map(box => "scrolls with no sign: " + box.textContent.trim().slice(0, 50))"""
SETTLED = """async () => {
    await document.fonts.ready;
    await new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)));
}"""
CUT_TITLES = """menu => [...menu.querySelectorAll(".menu-text")]
    .filter(title => title.getBoundingClientRect().right > menu.getBoundingClientRect().right)
    .map(title => title.textContent)"""
LINKS = "() => [...document.querySelectorAll('a[href]')].map(link => link.href)"
HREFS = "links => links.map(link => link.href)"
OVERFLOW = "() => document.documentElement.scrollWidth - document.documentElement.clientWidth"


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_GET(self):
        if self.path == "/favicon.ico":
            self.send_response(204)
            self.end_headers()
        elif self.path.startswith(SUB_PATH):
            self.path = self.path.replace(SUB_PATH, "/", 1)
            super().do_GET()
        else:
            self.send_error(404)


class Visitor:
    """A browser tab on a folder, which is served on the loopback address."""

    def __init__(self, browser, folder):
        self.folder, self.errors, self.sound_links = folder, [], set()
        self.server = ThreadingHTTPServer(("127.0.0.1", 0), partial(QuietHandler, directory=folder))
        threading.Thread(target=self.server.serve_forever, daemon=True).start()
        self.host = f"http://127.0.0.1:{self.server.server_port}"
        self.origin = self.host + SUB_PATH
        self.tab = browser.new_page(viewport=SCREENS["desktop"])
        self.tab.on("pageerror", lambda error: self.errors.append(f"script error: {error}"))
        self.tab.on("console", self.note_error)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.tab.close()
        self.server.shutdown()
        self.server.server_close()

    def note_error(self, message):
        if message.type == "error":
            self.errors.append(f"console error: {message.text} {message.location['url']}")

    def is_broken(self, link):
        address = urlsplit(link)
        if not address.path.startswith(SUB_PATH):
            return True
        target = self.folder / unquote(address.path).removeprefix(SUB_PATH)
        target = target / "index.html" if target.is_dir() else target
        if not target.is_file() or target.suffix == ".ipynb":
            return True
        anchor = f'id="{unquote(address.fragment)}"'
        return bool(address.fragment) and anchor not in target.read_text(encoding="utf-8")

    def faults(self, page):
        """All that is wrong with one page."""
        self.errors.clear()
        self.tab.goto(self.origin + page)
        self.tab.evaluate(SETTLED)
        found = self.tab.evaluate(FAULTS)
        links = {link for link in self.tab.evaluate(LINKS) if link.startswith(self.host)}
        # A script gives some headings their ids, which the file on disk therefore lacks.
        ids = self.tab.evaluate("[...document.querySelectorAll('[id]')].map((node) => node.id)")
        links -= {f"{self.origin}{page}#{name}" for name in ids}
        # The sidebar's links are the same on every page.
        links -= self.sound_links
        broken = {link for link in links if self.is_broken(link)}
        self.sound_links |= links - broken
        found += [f"broken link: {link}" for link in sorted(broken)]
        for screen, size in SCREENS.items():
            self.tab.set_viewport_size(size)
            self.tab.evaluate(SETTLED)
            found += self.tab.evaluate(FORMULA_FAULTS, SMALLEST_TYPE)
            found += self.tab.evaluate(SILENT_SCROLLERS)
            if (excess := self.tab.evaluate(OVERFLOW)) > 0:
                found.append(f"scrolls sideways: {excess} px on a {screen}")
            if folder := os.environ.get("BAYESSID_SCREENSHOTS"):
                name = f"{page.replace('/', '-').removesuffix('.html')}-{screen}.png"
                self.tab.screenshot(path=Path(folder) / name, full_page=True)
        return found + self.errors


@pytest.fixture
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if not chromium:
        pytest.skip("Chromium is not on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=NO_NETWORK)


@pytest.fixture
def pages():
    if not SITE.is_dir():
        pytest.skip("the site is not built: run nbdev_docs")
    found = [page.relative_to(SITE) for page in sorted(SITE.rglob("*.html"))]
    return [page.as_posix() for page in found if page.parts[0] != "site_libs"]


def test_the_visitor_sees_each_kind_of_fault(browser, tmp_path):
    (tmp_path / "bad.html").write_text(
        r"""<main><p>$\alpha$ <span class="math">\beta</span></p> <img src="lost.png">
        <a href="lost.html">a</a> <a href="#lost">b</a> <div style="width: 900px">wide</div>
        <p><i class="math katex-html" style="font-size: 4px"><b class="katex base">x</b></i>
        <i class="math katex-html"><b class="katex base" style="margin-left: 500px">x</b></i></p>
        <pre style="width: 20px; overflow: auto">too long</pre> <a href="/bad.html">c</a>
        <script>undefined_function()</script></main>"""
    )
    with Visitor(browser, tmp_path) as visitor:
        kinds = [fault.split(":")[0] for fault in visitor.faults("bad.html")]
    assert kinds.count("raw TeX") == 2 and kinds.count("broken link") == 3
    assert {"broken image", "scrolls sideways", "script error", "console error"} < set(kinds)
    assert kinds.count("cut off") == kinds.count("no alternative text") == 1
    assert {"tiny formula", "scrolls with no sign"} < set(kinds)


@pytest.mark.parametrize("share", range(4))
def test_pages(pages, browser, share):
    with Visitor(browser, SITE) as visitor:
        faults = [f"{page}: {fault}" for page in pages[share::4] for fault in visitor.faults(page)]
    assert not faults, "\n".join(faults)


def test_every_notebook_is_in_the_sidebar_and_the_parts_are_in_order(pages):
    notebooks = [path.relative_to(ROOT / "nbs") for path in (ROOT / "nbs").glob("*/**/*.ipynb")]
    names = [path.as_posix() for path in notebooks if ".ipynb_checkpoints" not in path.parts]
    expected = {re.sub(r"(?:\d[^_/]*_)?([^/]*)\.ipynb$", r"\1.html", name) for name in names}
    assert expected <= set(pages)
    start = (SITE / "index.html").read_text(encoding="utf-8")
    listed = re.findall(r'href="\./(\S+/\S+)" class="sidebar-item-text', start)
    assert set(listed) == expected
    parts = list(dict.fromkeys(page.split("/")[0] for page in listed))
    assert parts[:3] == ["0_tutorials", "1_foundations", "2_subspace"]


def test_the_menu_fits_a_phone(pages, browser):
    with Visitor(browser, SITE) as visitor:
        visitor.tab.set_viewport_size(SCREENS["phone"])
        visitor.tab.goto(visitor.origin + "B_reference/api.html")
        visitor.tab.locator("button.quarto-btn-toggle").click()
        menu = visitor.tab.locator("#quarto-sidebar.show")
        menu.wait_for()
        menu.evaluate("menu => Promise.all(menu.getAnimations().map(change => change.finished))")
        box = menu.bounding_box()
        assert 0 <= box["x"] < box["x"] + box["width"] <= SCREENS["phone"]["width"]
        menu.evaluate("""menu => menu.querySelectorAll("ul.collapse")
            .forEach(part => part.classList.add("show"))""")
        assert menu.evaluate("menu => menu.scrollWidth <= menu.clientWidth")
        assert not menu.evaluate(CUT_TITLES)


def test_the_home_page_hides_no_column_on_a_phone(pages, browser):
    with Visitor(browser, SITE) as visitor:
        visitor.tab.set_viewport_size(SCREENS["phone"])
        visitor.tab.goto(visitor.origin + "index.html")
        visitor.tab.evaluate(SETTLED)
        hidden = visitor.tab.locator("main table").evaluate_all(
            "tables => tables.map(table => table.scrollWidth - table.clientWidth)"
        )
        assert hidden and max(hidden) <= 0


@pytest.mark.parametrize("key", ["Enter", "Space"])
def test_a_keyboard_opens_a_part_and_follows_a_link(pages, browser, key):
    with Visitor(browser, SITE) as visitor:
        tab = visitor.tab
        tab.goto(visitor.origin + "index.html")
        first_chapter = tab.locator("#quarto-sidebar a[href$='data_equation.html']")
        assert not first_chapter.is_visible()
        tab.locator("#quarto-sidebar a", has_text=re.compile("The paper.s method")).focus()
        tab.keyboard.press("Tab")
        tab.keyboard.press(key)
        first_chapter.wait_for(timeout=10_000)
        tab.keyboard.press("Tab")
        tab.keyboard.press("Enter")
        tab.wait_for_url("**/data_equation.html", timeout=10_000)


def test_next_leads_from_the_data_equation_to_the_chain(pages, browser):
    with Visitor(browser, SITE) as visitor:
        visitor.tab.goto(visitor.origin + "2_subspace/index.html")
        for name in ("data_equation", "vectorisation", "prior", "wishart", "conditionals", "gibbs"):
            visitor.tab.goto(visitor.tab.locator(".nav-page-next a").evaluate("link => link.href"))
            assert visitor.tab.url == f"{visitor.origin}2_subspace/{name}.html"
            assert visitor.tab.locator("main .math .katex").count()


def test_an_opening_page_lists_every_chapter_of_its_part(pages):
    openings = [page for page in pages if page.endswith("/index.html")]
    assert openings
    for opening in openings:
        listed = (SITE / opening).read_text(encoding="utf-8").partition('id="chapters"')[2]
        listed = listed.partition("</section>")[0]
        chapters = {page.name for page in (SITE / opening).parent.glob("*.html")} - {"index.html"}
        assert not [name for name in chapters if not re.search(f'["/]{name}"', listed)], opening


def test_the_api_page_lists_methods_and_can_be_copied_from(pages, browser):
    with Visitor(browser, SITE) as visitor:
        visitor.tab.goto(visitor.origin + "B_reference/api.html")
        assert visitor.tab.locator("#TOC a[data-scroll-target$='step']", has_text="Fit.").count()
        assert not re.findall(".{0,30}[“”].{0,30}", visitor.tab.locator("main").inner_text())


@pytest.mark.parametrize(
    ("query", "wanted"),
    [
        ("read csv", r"api.html#read$|files.html"),
        ("csv file", r"api.html#read$|files.html"),
        ("fit.step", r"api.html#fit\.step$"),
        ("Toeplitz", r"recursion.html|vectorisation.html"),
    ],
)
def test_search_has_the_right_page_among_its_first_hits(pages, browser, query, wanted):
    with Visitor(browser, SITE) as visitor:
        visitor.tab.goto(visitor.origin + "index.html")
        visitor.tab.locator("#quarto-search input").fill(query)
        hits = visitor.tab.locator("a.search-result-link:visible")
        hits.first.wait_for()
        links = [re.sub(r"\?[^#]*", "", link) for link in hits.evaluate_all(HREFS)]
        assert any(re.search(wanted, link) for link in links[:4]), links
        assert not [link for link in links if visitor.is_broken(link)]
        assert not visitor.errors


def test_search_shows_no_tex(pages):
    entries = json.loads((SITE / "search.json").read_text(encoding="utf-8"))
    tex = re.compile(r"\\[a-zA-Z]{3,}|[_^]\{")
    assert entries and not [e["href"] for e in entries if tex.search(e["section"] + e["text"])]


def test_a_sample_report_is_linked(pages):
    assert "sample_report.html" in pages
    assert "sample_report.html" in (SITE / "B_reference/command_line.html").read_text("utf-8")
