"""A report shows the answer against its limits: the loading of branches, a backbone's utilisation, and schedules."""

import numpy as np
import pytest
from support import ROOT, pair

import saddlenet
from saddlenet.studies.views import limits, run_report

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning", "ignore::DeprecationWarning")


def tables_of(result):
    section = run_report.page(result).sections[0]
    return section, {table.caption.partition(",")[0]: table for table in section.tables}


def test_branches_are_sorted_by_loading_and_have_the_limits_that_hold_at_the_end():
    flows = saddlenet.run("opf").summary["problem"]["flows"]
    name = max(flows, key=lambda each: abs(flows[each]))
    limit = round(0.9 * abs(flows[name]))
    saddlenet.run("opf", set={"event": [{"at": 5.0, "set": {f"node.{name}.params.limit": limit}}]}, out="run")
    _, tables = tables_of(saddlenet.load("run"))
    loadings = [loading or 0 for *_, loading in tables["Branches"].rows]
    assert loadings == sorted(loadings, reverse=True)
    row = next(row for row in tables["Congested branches"].rows if row[0] == name)
    assert (abs(row[1]), row[2], row[3]) == pytest.approx((limit, limit, 100), rel=1e-5)
    generators = [row for row in tables["Generators"].rows if row[3]]
    assert generators and all(share == round(100 * output / most, 1) for _, output, _, most, share in generators)


def test_the_links_of_a_backbone_carry_their_flows():
    network = {"edges": [["a", "b"], ["b", "c"], ["c", "<b>d"], ["b", "idle"]]}
    problem = {"kind": "congestion", "capacity": 6.0, "flows": [["a", "c"], ["a", "b"], ["b", "<b>d"]]}
    saddlenet.run({"network": network, "problem": problem}, out="run")
    result = saddlenet.load("run")
    section, tables = tables_of(result)
    assert [name for name, _ in section.figures] == ["backbone"]
    utilisation = {name: percent for name, _, _, percent, _ in tables["Links"].rows}
    assert utilisation == pytest.approx({"a--b": 100, "b--c": 100, "c--<b>d": 66.7}, abs=0.1)
    (lines, _) = result.plot("backbone").collections
    assert lines.get_array().tolist() == pytest.approx([0, 200 / 3, 100, 100], abs=0.01)


def test_a_vector_over_periods_is_shown_against_both_its_limits():
    nodes = {"dim": 3, "cost": "sum_squares(x - [0, 2, 9])", "constraints": ["2*x <= [9, 9, 5]", "sum(x) >= -5"]}
    coupling = {"terms": {"a": 1, "b": 2}, "constraint": "1 <= w <= [3, 4, 20]"}
    scenario = {"network": {"nodes": ["a", "b"]}, "nodes": nodes, "coupling": {"both": coupling}}
    result = saddlenet.run(scenario)
    (total,) = limits.schedules_of_couplings(result)
    np.testing.assert_allclose([total.values, total.low, total.high], [[1, 4, 7.5], [1, 1, 1], [3, 4, 20]], atol=1e-4)
    first, _ = limits.schedules_of_nodes(result)
    np.testing.assert_allclose([first.low, first.high], [[-np.inf] * 3, [4.5, 4.5, 2.5]])
    assert run_report.page(result).sections[0].title == "The schedule"
    assert [bar.get_height() for bar in result.plot("schedule").patches] == total.values.tolist()


def test_kinks_and_curved_constraints_are_no_plain_limits():
    result = saddlenet.run(pair("abs(x - 1) + x^2", constraints=["x^2 <= 4", "x >= -1"]))
    assert result.dataset("bounds").tolist() == [[[-1, np.inf]]] * 2
    assert len(result.dataset("limits")) == 0


def test_a_run_that_an_earlier_version_stored_has_a_report_without_limits():
    folder = next(path.parent for path in sorted((ROOT / "tests/stored").rglob("samples.h5")))
    assert limits.bounds_by_node(saddlenet.load(folder)) == limits.load_and_capacity(saddlenet.load(folder)) == {}
