"""The functions that are spelt as in CVXPY mean what they mean there. Each text is read by both."""

import cvxpy as cp
import numpy as np
import pytest

import saddlenet
from saddlenet.scenario.expressions.lowering import constant

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

RANDOM = np.random.default_rng(3)
PARAMS = {
    "M": RANDOM.normal(size=(2, 3)),
    "c": RANDOM.normal(size=6),
    "p": np.array([0.0, 0.1, 0.2, 0.3, 0.15, 0.25]),
    "q": RANDOM.uniform(0.5, 2, 6),
}
CONVEX = [
    "sum(pos(x - q)) + sum(neg(x + c))",
    "sum(maximum(x, c, 2*x - 1)) - sum(minimum(x, q))",
    "sum(logistic(multiply(c, x)))",
    "log_sum_exp(x) + sum(log_sum_exp(reshape(x, (2, 3), order='F'), axis=0))",
    "sum(log_sum_exp(reshape(x, (2, 3), order='C') + M, 1))",
    "norm2(x - c) + pnorm(x, 1) + norm(x - q, 'inf') + norm(reshape(x, (3, 2), order='F'), 'fro')",
    "norm(x + q, 3) + pnorm(x + 2*q, p=1.5)",
    "sum(norm(reshape(x, (2, 3), order='F') - M, 2, axis=0))",
    "sum(max(reshape(x, (2, 3), order='F'), axis=1)) - sum(min(reshape(x, (2, 3), order='C'), axis=0))",
    "sum(power(x, 4)) + sum(inv_pos(x))",
    "-sum(entr(x))",
    "sum(rel_entr(x, q)) + sum(kl_div(p, x))",
    "sum(kl_div(x[:3], x[3:]))",
    "sum(xexp(abs(x - q)))",
    "quad_over_lin(x[1:] - 3, x[0]) + quad_over_lin(x, 4)",
    "quad_over_lin(pos(x - 1), minimum(x[0], 3))",
    "-geo_mean(x[:4]) - harmonic_mean(x)",
    "max(hstack([inv_pos(x), 0.3, -geo_mean(x[:2])]))",
    "2*sum_largest(x, 2) - sum_smallest(x - c, 3) + sum_largest(abs(x - q), 4)",
    "tv(x) + norm1(diff(x, 2)) + norm1(diff(reshape(x, (2, 3), order='F'), axis=1))",
    "sum_squares(cumsum(reshape(x, (2, 3), order='F'), axis=0) - M)",
    "sum_squares(vstack([x[:3], x[3:], c[:3]]) @ q[:3]) + sum_squares(hstack([M, diag(x[:2])]) @ c[:5])",
    "square(trace(matmul(transpose(M), reshape(x, (2, 3), order='F'))) - 1) + sum_squares(diag(outer(x, c)))",
    "c @ vec(outer(x[:2], q[:3]), order='F') + q @ vec(outer(x[:2], q[:3]), order='C')",
]


def in_cvxpy(text, x):
    # The texts are this file's own.
    return eval(text, vars(cp) | PARAMS | {"x": x})


@pytest.mark.parametrize("text", CONVEX)
def test_a_cost_has_the_minimum_that_cvxpy_finds(text):
    cost = f"{text} + sum_squares(x - 2*q)"
    x = cp.Variable(6)
    problem = cp.Problem(cp.Minimize(in_cvxpy(cost, x)))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    node = {"dim": 6, "cost": cost, "params": PARAMS, "start": 1.0}
    summary = saddlenet.run({"network": {"nodes": ["a"]}, "node": {"a": node}}, log_level="error").summary
    assert summary["status"] == "converged"
    assert summary["theta"]["a"] == pytest.approx(x.value, abs=2e-4)
    assert summary["objective"] == pytest.approx(problem.value, abs=1e-5)


@pytest.mark.parametrize("text", CONVEX)
def test_a_constant_has_the_value_that_cvxpy_gives(text):
    x = np.array([0.3, 1.4, 2.0, 0.7, 0.2, 1.1])
    names = {name: value[None] for name, value in (PARAMS | {"x": x}).items()}
    assert constant(text, names).item() == pytest.approx(in_cvxpy(text, cp.Constant(x)).value, rel=1e-12)


def test_a_matrix_is_reshaped_by_columns_unless_the_order_is_given():
    assert constant("reshape(arange(6), (2, 3))", {})[0].tolist() == [[0, 2, 4], [1, 3, 5]]
    assert constant("reshape(arange(6), -1, 3, 'C')", {})[0].tolist() == [[0, 1, 2], [3, 4, 5]]


@pytest.mark.parametrize(
    ("cost", "words"),
    [
        ("pos(x, 1)", "pos has 2 arguments. Give it 1"),
        ("maximum(x)", "maximum has 1 argument"),
        ("sum(reshape(x, (4, 2)))", "cannot take the shape"),
        ("sum(reshape(x, (2, 3), order='K'))", "not allowed|stray comma"),
        ("max(x, 0, axis=0)", "With an axis, give it one"),
        ("max(x, axis=1)", "has no axis 1"),
        ("sum(huber(x, M=2))", "named argument"),
        ("trace(x)", "needs a square matrix"),
        ("sum(vstack([x, x[:2]]))", "cannot join"),
        ("norm(x, 0.5)", "from 1 to inf"),
        ("-sum_largest(x, 2)", "is concave"),
        ("-sum(entr(abs(x)))", "only of an argument that is affine"),
        ("sum(inv_pos(abs(x)))", "only of an argument that is concave"),
        ("quad_over_lin(x, x)", "must be one number"),
    ],
)
def test_a_wrong_call_is_explained(cost, words):
    with pytest.raises(saddlenet.ScenarioError, match=words):
        saddlenet.run({"network": {"nodes": ["a"]}, "nodes": {"dim": 6, "cost": cost, "start": 1.0}})
