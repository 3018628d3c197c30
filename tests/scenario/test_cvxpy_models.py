"""Models written in CVXPY, against CVXPY's own solver."""

import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from cvxpy_models import MODELS, duals_of, largest_gap, maximise, minimise, values_of
from mixed_scenarios import mixed_scenario
from scipy import sparse

import saddlenet

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def assert_solved_as_by_cvxpy(problem, agents=None, **options):
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    values, duals, value = values_of(problem), duals_of(problem), problem.value
    for leaf in (*problem.variables(), *(each for c in problem.constraints for each in c.dual_variables)):
        leaf.save_value(None)
    result = saddlenet.solve(problem, agents, **options)
    assert problem.status == "optimal"
    assert largest_gap(values_of(problem), values) < 3e-5
    assert largest_gap(duals_of(problem), duals) < 3e-5
    assert problem.value == pytest.approx(value, rel=1e-5, abs=1e-5)
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    assert result.summary["objective"] == pytest.approx(sign * value, rel=1e-5, abs=1e-5)
    return result


@pytest.mark.parametrize("name", MODELS)
def test_a_model_has_the_values_and_the_duals_of_cvxpys_solver(name):
    assert assert_solved_as_by_cvxpy(*MODELS[name]()).summary["warnings"] == []


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("name", ["facilities", "worst_case_distribution", "analytic_centre"])
def test_optima_near_the_tip_of_a_cone_or_the_edge_of_a_domain_take_few_steps(name, seed):
    assert_solved_as_by_cvxpy(*MODELS[name](seed), set={"run.max_steps": 20_000})


@pytest.mark.parametrize("name", ["support_vectors", "geometric_program", "group_lasso", "explicit_cones", "denoising"])
def test_any_division_among_agents_gives_the_same_answer(name):
    problem, _ = MODELS[name]()
    pieces = [cp.vec(variable, order="F")[k] for variable in problem.variables() for k in range(variable.size)]
    result = assert_solved_as_by_cvxpy(problem, {f"agent{k}": pieces[k::3] for k in range(3)})
    assert result.nodes == ["agent0", "agent1", "agent2"]


@pytest.mark.parametrize("seed", range(12))
def test_the_problem_of_a_random_mixture_has_its_optimum(seed):
    problem = mixed_scenario(seed).final_problem()
    value = problem.solve(cp.CLARABEL)
    saddlenet.solve(problem, set={"run.max_steps": 50_000})
    assert (problem.status, problem.value) == ("optimal", pytest.approx(value, rel=1e-4, abs=1e-4))


def test_agents_keep_their_names_and_their_variables_come_first():
    x, y, z = cp.Variable(2, name="x"), cp.Variable((2, 2), name="y"), cp.Variable(name="x")
    cost = (
        cp.sum_squares(x - [1, 2]) + cp.sum_squares(y - np.array([[3, 4], [5, 6]])) + cp.square(z - y[0, 0]) + cp.abs(z)
    )
    problem = minimise(cost, x[0] <= 5, z + x[1] <= 100)
    result = assert_solved_as_by_cvxpy(problem, {"pair": [y, x]})
    assert (result.nodes, result.edges) == (["pair", "x"], ["tie", "constraint1"])
    assert result.summary["theta"]["pair"][:6] == pytest.approx([*y.value.ravel(order="F"), *x.value])
    assert saddlenet.from_cvxpy(problem).tables.network.nodes == ["x", "y", "x.2"]


def test_a_parameter_is_read_at_each_solve_and_the_scenario_can_be_saved_and_delayed():
    problem, _ = MODELS["dispatch_with_a_parameter"]()
    (demand,) = problem.parameters()
    demand.value = 300.0
    result = assert_solved_as_by_cvxpy(problem, set={"links.delay": 0.2}, workers=2, out="run")
    assert sum(each.value for each in problem.variables()) == pytest.approx(300, rel=1e-5)
    assert saddlenet.run("run/scenario.toml").summary["digest"] == result.summary["digest"]


def test_a_rule_solves_a_coupled_model():
    problem, _ = MODELS["charging"]()
    cars = problem.variables()
    problem = minimise(sum(cp.sum_squares(car - k) for k, car in enumerate(cars)), sum(cars) <= 4)
    problem.solve()
    expected = values_of(problem)
    saddlenet.solve(problem, set={"algorithm.preset": "dual-ascent"})
    assert problem.status == "optimal" and largest_gap(values_of(problem), expected) < 1e-4


def test_large_sparse_data_stays_sparse_and_a_long_variable_gets_several_nodes():
    random = np.random.default_rng(0)
    size = 7000  # As dense matrices, these would be past the limit of 40 million numbers.
    matrix = sparse.eye(size) + 0.5 * sparse.eye(size, k=1) + 0.25 * sparse.eye(size, k=2500)
    x = cp.Variable(size, name="x")
    problem = minimise(cp.sum_squares(matrix @ x - random.normal(size=size)), matrix.T @ x <= 1)
    result = assert_solved_as_by_cvxpy(problem, out="run")
    assert result.nodes[:4] == ["x", "x.2", "x.3", "x.4"]
    assert sum(path.stat().st_size for path in [Path("run/scenario.toml"), *Path("run/inputs").iterdir()]) < 5e6


def test_the_status_says_how_the_run_ended():
    x, y = cp.Variable(2), cp.Variable()
    for problem, status, value in (
        (minimise(cp.sum(x), x >= 1, y >= 0, cp.sum(x) + y <= 1), "infeasible", np.inf),
        (maximise(cp.sum(x), x >= 1), "unbounded", np.inf),
    ):
        x.value = np.ones(2)
        saddlenet.solve(problem, log_level="error")
        assert (problem.status, problem.value, x.value) == (status, value, None)
    cap = cp.Parameter(value=2.0)
    problem = minimise(y**2, y >= 1, cap <= 3)
    saddlenet.solve(problem)
    cap.value = 4.0
    with pytest.raises(saddlenet.ScenarioError, match=r"can meet constraints\[1\]"):
        saddlenet.solve(problem)
    assert (problem.status, y.value) == ("infeasible", None)
    problem = minimise(cp.sum_squares(x - 1))
    saddlenet.solve(problem, set={"run.horizon": 0.1})
    assert problem.status == "user_limit" and 0 < x.value[0] < 0.5


X = cp.Variable(2, name="x")
M = cp.Variable((2, 2), name="M")
SQUARES = minimise(cp.sum_squares(X))


@pytest.mark.parametrize(
    ("problem", "agents", "words"),
    [
        (minimise(cp.Variable(name="n", integer=True) ** 2), None, "n is an integer variable"),
        (minimise(cp.Variable(name="b", boolean=True)), None, "b is a boolean"),
        (
            minimise(cp.trace(cp.Variable((2, 2), name="S", PSD=True))),
            None,
            "S is PSD, which makes this a semidefinite",
        ),
        (minimise(cp.trace(M), M >> 0), None, r"constraints\[0\] .* is semidefinite"),
        (minimise(cp.normNuc(M)), None, "normNuc makes this a semidefinite"),
        (minimise(cp.norm(M, 2)), None, "sigma_max"),
        (minimise(cp.abs(cp.Variable(name="z", complex=True))), None, "z is complex"),
        (minimise(X[0], cp.PowCone3D(X[0], X[1], 1, 0.3)), None, "is a PowCone3D"),
        (minimise(X[0], cp.constraints.FiniteSet(X, [1, 2])), None, "FiniteSet"),
        (minimise(cp.sum(cp.sqrt(X))), None, "objective is not convex"),
        (minimise(X[0], cp.square(X) >= 1), None, r"constraints\[0\] .* is not convex"),
        (minimise(cp.Parameter(name="p") * X[0]), None, "p has no value"),
        (minimise(X[0], X >= 0, 0 * X[0] >= 1), None, r"can meet constraints\[1\]"),
        (minimise(-cp.log(X[0] - X[1]) - cp.log(X[1] - X[0])), None, "cannot all be positive"),
        (minimise(X[0], np.array([1, np.nan]) <= X), None, "holds NaN"),
        (minimise(0), None, "no variables"),
        ("paper", None, "needs a cvxpy.Problem"),
        (SQUARES, [X], "Give a dict"),
        (SQUARES, {"a": []}, "has no variables"),
        (SQUARES, {"a": ["x"]}, "is not a variable"),
        (SQUARES, {"a": [M]}, "M is not in the problem"),
        (SQUARES, {"a": [X], "b": [X[1]]}, "x is listed for both 'a' and 'b'"),
    ],
)
def test_the_rest_is_refused_by_name(problem, agents, words):
    with pytest.raises(saddlenet.ScenarioError, match=words):
        saddlenet.from_cvxpy(problem, agents)


def test_cvxpy_is_needed_only_for_its_models():
    program = (
        "import sys; sys.modules['cvxpy'] = None; import saddlenet; print(saddlenet.run('paper').summary['status']);"
        "saddlenet.from_cvxpy(None)"
    )
    ended = subprocess.run([sys.executable, "-P", "-c", program], capture_output=True, text=True, check=False)
    assert ended.stdout == "converged\n" and "pip install cvxpy" in ended.stderr
