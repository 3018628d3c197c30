"""Vector and matrix expressions mean what they do in NumPy."""

import numpy as np
import pytest
from scipy import special
from support import pair

import saddlenet
from saddlenet.numerics.functions.probe import Probe
from saddlenet.scenario.building.problem import build
from saddlenet.scenario.expressions.batching import batches
from saddlenet.scenario.expressions.program import Program

DIM, AGENTS = 5, 3
NUMPY = {
    name: getattr(np, name)
    for name in [
        "exp",
        "sqrt",
        "sin",
        "cos",
        "tanh",
        "log10",
        "log1p",
        "square",
        "sum",
        "mean",
        "dot",
        "cumsum",
        "diff",
    ]
} | {
    "ln": np.log,
    "softplus": lambda u: np.logaddexp(0, u),
    "logsumexp": special.logsumexp,
    "huber": lambda u: special.huber(1, u),
    "sum_squares": lambda u: np.sum(u**2),
    "quad_form": lambda u, matrix: u @ matrix @ u,
}
# Each is defined and smooth for any argument.
SMOOTH = [
    "sin({})",
    "cos({})",
    "tanh({})",
    "softplus({})",
    "square({})",
    "huber({})",
    "-({})",
    "exp(sin({}))",
    "({})**3",
    "sqrt(1+({})**2)",
    "ln(2+cos({}))",
    "log10(2+sin({}))",
    "log1p(({})**2)",
]


class Random:
    """Text that both NumPy and saddlenet can read, with the constants that it names."""

    def __init__(self, seed):
        self.rng, self.params = np.random.default_rng(seed), {}

    def constant(self, shape):
        name = f"p{len(self.params)}"
        self.params[name] = self.rng.uniform(-1, 1, (self.rng.choice([1, AGENTS]), *shape))
        return name

    def size(self):
        return int(self.rng.integers(1, 7))

    def of(self, shape, depth):
        rng, k = self.rng, self.size()
        if not depth:
            if len(shape) == 2:
                return f"({self.constant(shape)}*{self.of(shape[1:], 0)})"
            if shape == (DIM,) or not shape:
                return "x" if shape else f"x[{rng.integers(-DIM, DIM)}]"
            return f"x[-{shape[0]}:]" if shape[0] < DIM else f"x[{rng.integers(DIM, size=shape).tolist()}]"

        def inner(*shape):
            return self.of(shape, depth - 1)

        tail = shape[rng.integers(len(shape) + 1) :]
        forms = [
            lambda: rng.choice(SMOOTH).format(inner(*shape)),
            lambda: f"{inner(*shape)} {rng.choice([*'+-*'])} {inner(*tail)}",
            lambda: f"{self.constant(shape)} {rng.choice([*'+-*'])} {inner(*tail)}",
            lambda: f"{inner(*tail)}/(2 + sin({inner(*shape)}))",
        ]
        forms += [
            [
                lambda: f"{rng.choice(['sum', 'mean', 'sum_squares', 'logsumexp'])}({inner(k)})",
                lambda: f"sum({inner(k, 2)})",
                lambda: f"dot({inner(k)}, {inner(k)})",
                lambda: f"{self.constant((k,))}@{inner(k)}",
                lambda: f"quad_form({inner(k)}, {self.constant((k, k))})",
                lambda: f"{inner(k, 2)}[{rng.integers(k)}, 1]",
            ],
            [
                lambda: f"{self.constant((*shape, k))}@{inner(k)}",
                lambda: f"{inner(k)}@{self.constant((*shape, k))}.T",
                lambda: f"{inner(*shape, k)}@{inner(k)}",
                lambda: f"mean({inner(k, *shape)}, axis=0)",
                lambda: f"{inner(2 * shape[0])}[::-2]",
                lambda: f"cumsum(diff({inner(shape[0] + 1)}))",
            ],
            [
                lambda: f"{inner(*shape[::-1])}.T",
                lambda: f"{self.constant((shape[0], k))}@{inner(k, shape[1])}",
            ],
        ][len(shape)]
        return f"({forms[rng.integers(len(forms))]()})"


@pytest.mark.parametrize("seed", range(40))
def test_random_expression_has_numpys_value_and_the_gradient_of_differences(seed):
    random = Random(seed)
    text, points = random.of((), 3), random.rng.uniform(-1, 1, (AGENTS, DIM))
    lowered = Program(random.params, "x", DIM, AGENTS).cost(text)
    values, slopes = Probe(batches([(np.arange(AGENTS), DIM, lowered)]), np.full(AGENTS, DIM))(points.ravel())
    for agent, point in enumerate(points):
        names = NUMPY | {name: value[agent % len(value)] for name, value in random.params.items()}
        ahead, behind = ([eval(text, names | {"x": point + h}) for h in side * np.eye(DIM)] for side in (1e-6, -1e-6))
        assert values[agent] == pytest.approx(eval(text, names | {"x": point}), rel=1e-11, abs=1e-13), text
        differences = np.subtract(ahead, behind) / 2e-6
        size = 1 + abs(values[agent]) + np.abs(differences).max()
        assert slopes.reshape(AGENTS, DIM)[agent] == pytest.approx(differences, abs=1e-6 * size), text


def test_matrices_of_any_size_share_their_code():
    scenario = pair("sum_squares(A@x - 1)", dim=30, params={"A": [np.ones((2, 30)), np.ones((900, 30))]})
    (batch,) = build(saddlenet.Scenario(scenario)).model.costs
    assert len(batch.form.tape) < 10


def test_params_may_have_the_names_of_functions():
    scenario = pair("norm*(x - sum)^2 + sum(x)", params={"sum": [1, 3], "norm": 2})
    assert saddlenet.run(scenario).summary["theta"]["a"] == pytest.approx([1.75], abs=1e-5)


@pytest.mark.parametrize(
    ("cost", "words"),
    [
        ("sum(A@x)", ["(4, 2)", "(3,)", ".T"]),
        ("sum(x - b)", ["(3,)", "(4,)"]),
        ("x^2", ["(3,)", "one number"]),
        ("x[3]", ["(3,)", "dim"]),
        ("sum(x[5:])", ["finds nothing"]),
        ("np.exp(x[0])", ["Write exp(...) by itself"]),
        ("sum(floor(x))", ["jump"]),
        ("x[0]*(x[0] > 0)", ["jump"]),
        ("sum(x*randn(3))", ["Draw a param"]),
        ("sum(ones(10^5, 10^5)@x)", ["limit"]),
        ("-norm1(x)", ["cannot be shown convex", "norm1"]),
        ("abs(x[0]) - abs(x[1])", ["cannot be shown convex", "concave"]),
        ("sqrt(abs(x[0]))", ["cannot be shown convex", "sqrt"]),
        ("abs(x[0]^2 - 1)", ["cannot be shown convex", "affine"]),
        ("x[1]*abs(x[0])", ["cannot be shown convex", "multiplied"]),
        ("(abs(x[0]) - 1)^2", ["cannot be shown convex"]),
        ("[1, -1, 1]@abs(x)", ["cannot be shown convex", "both signs"]),
        ("norm1(ones(6000, 3)@x)", ["6,000 private variables"]),
    ],
)
def test_mistake_is_explained(cost, words):
    with pytest.raises(saddlenet.ScenarioError) as caught:
        saddlenet.run(pair(cost, dim=3, params={"A": {"shared": "ones(4, 2)"}, "b": {"shared": [1, 2, 3, 4]}}))
    assert caught.value.key == "nodes.cost"
    assert [word for word in words if word not in caught.value.problem] == []


@pytest.mark.parametrize(
    ("links", "late"),
    [
        ({"varying": "0.3*(t > 1)"}, 0.3),
        ({"varying": "0.3*floor(t % 2)"}, 0.3),
        ({"delay": "0.1 + 0.2*(1 < t <= 9)"}, 0.3),
    ],
)
def test_delay_switches(links, late):
    """The edge integrates what it hears of a clock, so its price's slope shows the delay."""
    scenario = {
        "network": {"nodes": ["clock"]},
        "nodes": {"cost": "-x"},
        "coupling": {"ear": {"terms": {"clock": 1}, "constraint": "w == 0", "equality": {"b": 1e-9, "d": 0}}},
        "edge": {"ear": {"links": {"to_edge": {"clock": links}}}},
        "run": {"step": 0.01, "horizon": 1.9, "sample": 0.01, "reference": "own"},
    }
    heard = np.diff(saddlenet.run(scenario).dataset("prices")[:, 0, 0]) / 1e-11
    lag = np.arange(190) / 100 - heard
    assert lag[[80, 180]] == pytest.approx([0.1 * ("delay" in links), late], abs=0.015)


@pytest.mark.parametrize("form", ["entries", "scipy"])
def test_a_sparse_param_gives_what_the_dense_one_does(form):
    from scipy import sparse

    matrix = (sparse.random(70, 60, density=0.05, random_state=0) + sparse.eye(70, 60)).tocoo()
    entries = {"shape": [70, 60], "rows": matrix.row, "columns": matrix.col, "values": matrix.data}

    def theta(given):
        node = {"dim": 60, "cost": "sum_squares(A@x - 1) + sum(A.T[0])*x[0]", "params": {"A": given}}
        coupling = {"terms": {"a": "A"}, "constraint": "w <= 0.9", "params": {"A": given}}
        scenario = {"network": {"nodes": ["a"]}, "node": {"a": node}, "coupling": {"c": coupling}}
        saddlenet.run(scenario, set={"run": {"step": 0.02, "horizon": 2.0}}, out="run", force=True)
        return saddlenet.run("run/scenario.toml").theta[-1]

    np.testing.assert_allclose(theta(entries if form == "entries" else matrix), theta(matrix.toarray()), atol=1e-12)


@pytest.mark.parametrize(
    ("changed", "words"),
    [({"shape": [2]}, "two whole numbers"), ({"rows": [0]}, "one of each"), ({"columns": [0, 2]}, "from 0 to 1")],
)
def test_a_bad_sparse_param_is_refused(changed, words):
    given = {"shape": [2, 2], "rows": [0, 1], "columns": [0, 1], "values": [1.0, 2.0]} | changed
    node = {"dim": 2, "cost": "sum_squares(A@x)", "params": {"A": given}}
    with pytest.raises(saddlenet.ScenarioError, match=words):
        saddlenet.run({"network": {"nodes": ["a"]}, "node": {"a": node}})
