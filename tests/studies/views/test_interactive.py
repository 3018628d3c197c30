"""The interactive report, in a real browser."""

import json
from importlib import util
from pathlib import Path

import numpy as np
import pytest
from browser import opened
from support import ODD_NAMES, command_json, odd_ring, ring

import saddlenet
from saddlenet.studies.views.interactive import document, pages


def content(result):
    return json.loads(document.content_of(pages.page_of(result)))


def test_the_slider_plays_the_network_and_dragging_zooms():
    result = saddlenet.run("paper", out="run")
    path = Path(command_json("report", "run", "--interactive")["report"])
    assert not Path("run/report.html").exists()
    with opened(path.absolute().as_uri()) as tab:
        page = tab.page
        tab.wait_for_text("output", "t = 50")
        np.testing.assert_allclose(tab.source("agents")["value"], result.cost[-1], rtol=1e-3)

        page.get_by_label("time").fill("4")
        time = float(page.inner_text("output").removeprefix("t = "))
        sample = np.abs(result.t - time).argmin()
        assert 0 < time < 2
        np.testing.assert_allclose(tab.source("agents")["value"], result.cost[sample], rtol=1e-3)
        page.get_by_label("colour").select_option("θ")
        np.testing.assert_allclose(tab.source("agents")["value"][:3], result.theta[sample, :, 0], rtol=1e-3)

        page.get_by_label("time").fill("190")
        page.get_by_role("button", name="Play").click()
        tab.wait_for_text("output", "t = 50")

        span = "() => { const { start, end } = Bokeh.index.roots[0].model.x_range; return end - start; }"
        page.locator("figure").first.scroll_into_view_if_needed()
        box = page.locator("figure").first.bounding_box()
        page.mouse.move(box["x"] + 100, box["y"] + 40)
        page.mouse.down()
        page.mouse.move(box["x"] + 200, box["y"] + 200, steps=5)
        page.mouse.up()
        assert page.evaluate(span) < 10
        page.mouse.dblclick(box["x"] + 300, box["y"] + 100)
        page.wait_for_timeout(500)
        assert page.evaluate(span) == pytest.approx(50)


def test_names_stay_text():
    scenario = odd_ring()
    scenario["network"]["edges"] += [["</script><script>alert(2)</script>", "$$x$$"], ["$$x$$", "=1+1"]]
    del scenario["network"]["nodes"]
    result = saddlenet.run(scenario)
    with opened(result.report("page.html", interactive=True).absolute().as_uri()) as tab:
        tab.wait_for_text(".legend", ODD_NAMES[0])
        tab.wait_for_text(".legend", "</script><script>alert(2)</script>")
        tab.point_at_agent(result.nodes.index(ODD_NAMES[0]))
        tab.wait_for_text(".bk-tooltip-row-value", ODD_NAMES[0])
        assert tab.page.locator("script").count() == 5


def test_a_sweep_and_a_comparison_have_a_page():
    vary = {"links.delay": [0, 0.3], "placement": [{"$$<b>$$": ["v1", "v2", "v3"]}, {"b": ["v1", "v2", "v3"]}]}
    sweep = saddlenet.sweep("paper", vary, set={"run.step": 0.05}, jobs=1)
    with opened(sweep.report("sweep.html", interactive=True).absolute().as_uri()) as tab:
        tab.wait_for_text("h1", "Of 4 runs")
        assert tab.source("runs with a value")["x"] == [0, 0]
        assert tab.source("runs without a value")["x"] == [0.3, 0.3]
    comparison = saddlenet.compare("paper", set={"run.step": 0.05})
    with opened(comparison.report("compare.html", interactive=True).absolute().as_uri()) as tab:
        tab.wait_for_text("h1", "The best algorithm")
        assert sorted(tab.source("lines")["name"]) == sorted(comparison.results)


@pytest.mark.parametrize(
    ("example", "settings", "section"),
    [
        ("opf", {}, "The price of power"),
        ("trip", {}, "The answer"),
        ("frequency", {"run.horizon": 8.0}, "The plant"),
        ("frequency", {"run.horizon": 8.0, "problem.control": "primary"}, "The plant"),
        ("dgd", {}, "The network"),
        ("charging", {}, "The ledger"),
        ("paper", {"links.delay": 0.3}, "θ"),
    ],
)
def test_each_kind_of_run_has_a_page(example, settings, section):
    result = saddlenet.run(example, set=settings, log_level="error")
    with opened(result.report("page.html", interactive=True).absolute().as_uri()) as tab:
        tab.wait_for_text("h2", section)
        tab.page.locator("canvas").first.wait_for(state="attached")


def test_the_page_of_a_large_network_is_small_and_says_what_it_leaves_out():
    result = saddlenet.run(ring(50_000), set={"run.horizon": 1.0, "run.step": 0.05})
    theta, network = (section["charts"][0] for section in content(result)["sections"][:2])
    assert theta["note"].startswith("These are 12 of 50,000 curves.")
    assert max(theta["bands"][0]["y"]) == pytest.approx(result.theta.max())
    assert network["note"] == "These are the 1,500 agents nearest the costliest agent, of 100,000."
    path = result.report("page.html", interactive=True)
    assert path.stat().st_size < 4e6
    with opened(path.absolute().as_uri()) as tab:
        tab.page.get_by_label("time").fill("0")
        tab.wait_for_text("output", "t = 0")


def test_without_bokeh_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setattr(document, "find_spec", lambda name: util.find_spec(f"no_{name}"))
    with pytest.raises(saddlenet.ScenarioError, match="pip install bokeh"):
        saddlenet.run("paper").report("page.html", interactive=True)
