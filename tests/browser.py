"""A real browser for the tests of the interactive pages. It can reach nothing but loopback."""

import contextlib
import shutil

import pytest

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
# The data of a chart's source, by the source's name and by the place of the chart among those that have such a source.
SOURCE = """([name, place]) => {
    const sources = Bokeh.documents.map((each) => each.get_model_by_name(name)).filter(Boolean);
    return Object.fromEntries(Object.entries(sources[place].data).map(([key, column]) => [key, Array.from(column)]));
}"""
# Where on the screen an agent of the network is drawn.
AGENT_ON_THE_SCREEN = """(agent) => {
    const view = Bokeh.index.roots.find((each) => each.model.document.get_model_by_name("agents"));
    const data = view.model.document.get_model_by_name("agents").data;
    view.el.scrollIntoView({ block: "center" });
    const corner = view.canvas_view.el.getBoundingClientRect();
    return [corner.x + view.frame.x_scale.compute(data.x[agent]), corner.y + view.frame.y_scale.compute(data.y[agent])];
}"""


class Tab:
    """One open page, with all that it has asked for and all that has gone wrong in it."""

    def __init__(self, page):
        self.page = page
        self.requests = []
        self.faults = []
        page.on("request", lambda request: self.requests.append(request.url))
        page.on("pageerror", lambda error: self.faults.append(error))
        page.on("dialog", lambda dialog: (self.faults.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda message: message.type == "error" and self.faults.append(message.text))

    def source(self, name, place=0):
        return self.page.evaluate(SOURCE, [name, place])

    def wait_for_text(self, selector, text):
        self.page.locator(selector, has_text=text).first.wait_for()

    def point_at_agent(self, agent):
        x, y = self.page.evaluate(AGENT_ON_THE_SCREEN, agent)
        self.page.mouse.move(x, y, steps=4)


@contextlib.contextmanager
def opened(url):
    """Yield a tab that shows a page. Nothing may go wrong in it, and it may fetch only from its own place."""
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not program:
        pytest.skip("It needs Chromium.")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=program, args=FLAGS) as browser:
        tab = Tab(browser.new_page(viewport={"width": 1000, "height": 900}))
        tab.page.set_default_timeout(60_000)
        tab.page.goto(url)
        yield tab
        assert tab.faults == []
        assert [each for each in tab.requests if not each.startswith((url, "data:"))] == []
