"""Grids over several periods against a model in CVXPY with bus angles, and cases and areas in all their forms."""

import copy
from pathlib import Path

import numpy as np
import pandapower
import pandapower.networks
import pytest
from day_ahead import day_ahead, load_of_a_day
from pypower import api
from support import logged

import saddlenet
from saddlenet.scenario.building.problem import build

DAY = saddlenet.Scenario("day-ahead")


def grid(case, kind="dc-opf", **keys):
    return {"problem": {"kind": kind, "case": case, **keys}}


@pytest.mark.parametrize("kind", ["dc-opf", "dispatch"])
@pytest.mark.parametrize("name", ["case30", "case30pwl"])
def test_a_day_with_ramps_and_stores_has_the_cost_and_the_prices_of_cvxpy(name, kind):
    case = getattr(api, name)()
    stores = [{"bus": 8, "mw": 6, "mwh": 20}, {"bus": 21, "mw": 10, "mwh": 15, "efficiency": 0.99}]
    keys = {"periods": 12, "load": 1.15 * load_of_a_day()[::2], "ramp": 0.06, "storage": stores}
    summary = saddlenet.run(grid(case, kind, **keys), log_level="error").summary
    answer = summary["problem"]
    cost, outputs, prices = day_ahead(case, has_lines=kind == "dc-opf", **keys)
    assert summary["status"] == "converged"
    assert answer["cost"] == pytest.approx(cost, rel=1e-6)
    # The ramps and the stores both matter.
    assert day_ahead(case, has_lines=kind == "dc-opf", **keys | {"ramp": 1})[0] < cost * (1 - 1e-5)
    assert day_ahead(case, has_lines=kind == "dc-opf", **keys | {"storage": []})[0] > cost * (1 + 1e-5)
    if name == "case30":
        np.testing.assert_allclose(list(answer["dispatch"].values()), outputs, atol=3e-3)
        ours = list(answer["prices"].values()) if kind == "dc-opf" else [answer["price"]] * len(prices)
        np.testing.assert_allclose(ours, prices, atol=1e-3)
    energy, charge, discharge = (np.array(answer[part]["store1"]) for part in ("energy", "charge", "discharge"))
    np.testing.assert_allclose(energy, 10 + np.cumsum(0.95 * charge - discharge / 0.95), atol=1e-3)
    assert energy[-1] == pytest.approx(10, abs=1e-3)


def test_periods_that_nothing_joins_are_single_power_flows():
    factors = [0.7, 1.0, 0.9]
    answer = saddlenet.run("opf", set={"problem.periods": 3, "problem.load": factors}).summary["problem"]
    singles = [saddlenet.run("opf", set={"problem.load": factor}).summary["problem"] for factor in factors]
    assert answer["cost"] == pytest.approx(sum(each["cost"] for each in singles), rel=1e-6)
    for quantity in ("dispatch", "prices", "flows", "congested"):
        for name, values in answer[quantity].items():
            assert values == pytest.approx([each[quantity].get(name, 0) for each in singles], abs=5e-3)


def test_one_period_and_a_load_from_a_file_and_a_limit_by_hour():
    one = saddlenet.run(DAY, set={"problem.periods": 1, "problem.load": 1.0}).summary["problem"]
    assert one["cost"] == pytest.approx(saddlenet.run("opf").summary["problem"]["cost"], rel=1e-5)
    Path("load.csv").write_text("hour,factor\n1,0.6\n2,0.7\n3,0.8\n")
    settings = {"problem.periods": 3, "problem.load": {"file": "load.csv", "name": "factor"}, "problem.ramp": None}
    answer = saddlenet.run(DAY, set=settings | {"node.gen1.params.high": [30, 45, 60]}).summary["problem"]
    assert answer["dispatch"]["gen1"] == pytest.approx([30, 45, 60], abs=1e-3)


def test_a_line_and_a_bus_with_its_store_may_leave():
    shorter = DAY.set({"problem.periods": 4, "problem.load": [0.6, 0.8, 0.9, 0.7], "problem.ramp": 0.5})
    summary = saddlenet.run(shorter, set={"event": [{"at": 500.0, "leave": ["flow20-50", "bus40"]}]}).summary
    answer = summary["problem"]
    assert summary["status"] == "converged" and "store1" in summary["absent"]
    assert answer["flows"]["flow20-50"] == answer["charge"]["store1"] == [0] * 4 and "bus40" not in answer["prices"]


def test_an_infeasible_day_names_the_line_and_the_hour():
    settings = {"problem.periods": 3, "problem.load": [0.6, 0.6, 0.6], "edge.bus40.params.demand": [100, 330, 100]}
    limits = {"node.flow40-50.params.limit": 20.0, "problem.ramp": None}
    reason = saddlenet.run(DAY, set=settings | limits, log_level="error").summary["reason"]
    assert "RATE_A of flow" in reason and "period 2 of 3" in reason


def test_the_report_and_the_export_go_by_hour():
    result = saddlenet.run(DAY, out="run")
    page = result.report().read_text()
    for words in ("generation by hour", "prices by hour", "stores by hour", "Hour by hour", "at bus40 in hour 19"):
        assert words in page
    assert "Hour by hour" in result.report(interactive=True).read_text()
    assert "\nprices,bus40:18,52.0" in Path(result.export(only=["problem"])[0]).read_text()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"problem.periods": 23}, "there are 23 periods"),
        ({"problem.load": [[1.0]] * 24}, "matrix of shape"),
        ({"problem.periods": None, "problem.ramp": None, "problem.storage": None}, "add periods = 24"),
        ({"problem.periods": None, "problem.load": None}, "Add `periods`"),
        ({"problem.load.5": 3.0}, "in period 6, the demand exceeds what the generators and stores can give"),
        ({"problem.periods": 10_001}, "from 1 to 10,000"),
        ({"problem.storage.0.bus": 41}, "no bus 41"),
        ({"problem.storage.0.efficiency": 95}, "at most 1"),
        ({"problem.kind": "frequency"}, "does not take this key"),
        ({"problem.areas": {"a": [10, 20]}}, "in no area: 30, 40, 50"),
        ({"problem.areas": {"a": [10, 20, 30], "b": [30, 40, 50, 60]}}, "Bus 30 is in two areas"),
        ({"problem.areas": {"a": [10, 20, 30], "A": [40, 50, 60]}}, "spelt almost alike"),
        ({"problem.areas": {"a": [11]}}, "no bus 11"),
        ({"problem.areas": "case", "placement": {"a": ["gen1"]}}, "Keep one of the two"),
        ({"problem.case": {"bus": [[1, 3, 0, 0, 0]]}}, "problem.case: gen is missing"),
        ({"problem.case": {"bus": [[1, 3], [2]], "gen": "no"}}, "bus is missing"),
    ],
)
def test_bad_keys_are_refused(settings, words):
    with pytest.raises(saddlenet.ScenarioError, match=words):
        saddlenet.run(DAY, set=settings)


def test_a_pypower_dict_has_pypowers_cost_and_is_stored_with_the_run():
    solved = api.runpf(api.case30(), api.ppoption(VERBOSE=0, OUT_ALL=0))[0]
    for case in (api.case30(), solved):
        summary = saddlenet.run(grid(case), out="run", force=True).summary
        assert summary["problem"]["cost"] == pytest.approx(day_ahead(case, 1, [1.0])[0], rel=1e-6)
        assert summary["warnings"] == []
        assert saddlenet.resume("run").summary["digest"] == summary["digest"]


@pytest.mark.filterwarnings("ignore")
def test_a_pandapower_network_keeps_its_bus_numbers_and_has_pandapowers_prices():
    network = pandapower.networks.case5()
    pandapower.toolbox.reindex_buses(network, {0: 70, 1: 11, 2: 42, 3: 3, 4: 9})
    joined = pandapower.create_bus(network, network.bus.vn_kv[42], index=100, zone=1, min_vm_pu=0.9, max_vm_pu=1.1)
    pandapower.create_switch(network, 42, joined, "b")
    pandapower.create_load(network, joined, 25, controllable=False)
    pandapower.create_bus(network, 110, index=5, in_service=False, zone=1)
    before = copy.deepcopy(network)
    answer = saddlenet.run(grid(network)).summary["problem"]
    assert pandapower.toolbox.nets_equal(network, before)
    pandapower.rundcopp(network)
    assert answer["cost"] == pytest.approx(network.res_cost, rel=1e-6)
    expected = {f"bus{bus}": network.res_bus.lam_p[bus] for bus in (70, 11, 42, 3, 9)}
    assert answer["prices"] == pytest.approx(expected, rel=1e-4) and answer["congested"]
    with pytest.raises(saddlenet.ScenarioError, match="pandapower cannot prepare"):
        saddlenet.run(grid(pandapower.networks.example_simple()))


def test_areas_place_their_agents_on_workers_of_their_names():
    case = api.case30()
    by_bus = {int(bus): int(area) for bus, area in case["bus"][:, [0, 6]]}
    Path("areas.csv").write_text("Area,Bus\n" + "".join(f"{area},{bus}\n" for bus, area in by_bus.items()))
    by_area = {area: [bus for bus in by_bus if by_bus[bus] == area] for area in (1, 3, 2)}
    placements = [
        build(saddlenet.Scenario(grid(case, areas=areas))).tables.placement
        for areas in ("case", by_bus, "areas.csv", by_area)
    ]
    assert all(each == placements[0] for each in placements)
    assert {"bus22", "gen3", "flow22-24"} <= set(placements[0]["3"])

    scenario = grid(case, areas="areas.csv") | {"run": {"horizon": 20.0}}
    placed = saddlenet.run(scenario, transport="zmq", out="run")
    assert {entry["worker"] for entry in logged("run", "worker ready")} == {"1", "2", "3"}
    Path("areas.csv").unlink()
    assert placed.summary["digest"] == saddlenet.run("run/scenario.toml").summary["digest"]
