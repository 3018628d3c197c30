"""Models in CVXPY whose optima and duals are unique. Each function returns a problem, or that and its agents."""

import cvxpy as cp
import numpy as np
from scipy import sparse

MODELS = {}


def model(function):
    MODELS[function.__name__] = lambda seed=0: with_agents(function(np.random.default_rng(seed)))
    return function


def with_agents(given):
    return given if isinstance(given, tuple) else (given, None)


def minimise(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def maximise(value, *constraints):
    return cp.Problem(cp.Maximize(value), list(constraints))


def labelled(random, rows, columns):
    features = random.normal(size=(rows, columns))
    return features, np.sign(features @ random.normal(size=columns) + random.normal(size=rows))


@model
def transport(random):
    shipped = cp.Variable((3, 4), nonneg=True)
    supply, demand = random.uniform(50, 70, 3), random.uniform(20, 35, 4)
    cost = cp.sum(cp.multiply(random.uniform(1, 9, (3, 4)), shipped))
    problem = minimise(cost, cp.sum(shipped, axis=1) <= supply, cp.sum(shipped, axis=0) == demand)
    return problem, {f"plant{k}": [shipped[k]] for k in range(3)}


@model
def dispatch_with_a_parameter(random):
    outputs = [cp.Variable(bounds=[0, high]) for high in (200, 150, 400)]
    demand = cp.Parameter(nonneg=True, value=500.0)
    costs = [a * p**2 + b * p for a, b, p in zip(random.uniform(0.01, 0.05, 3), (20, 15, 30), outputs, strict=True)]
    return minimise(sum(costs) + 100, sum(outputs) == demand)


@model
def lasso(random):
    x, intercept = cp.Variable(15), cp.Variable()
    weight = cp.Parameter(nonneg=True, value=3.0)
    return minimise(
        cp.sum_squares(random.normal(size=(40, 15)) @ x + intercept - random.normal(size=40)) + weight * cp.norm1(x)
    )


@model
def support_vectors(random):
    features, labels = labelled(random, 40, 4)
    w, b = cp.Variable(4), cp.Variable()
    return minimise(cp.sum(cp.pos(1 - cp.multiply(labels, features @ w - b))) + cp.norm(w) ** 2 + 0.1 * b**2)


@model
def logistic_consensus(random):
    shared = cp.Variable(3)
    own = [cp.Variable(3) for _ in range(4)]
    data = [labelled(random, 20, 3) for _ in own]
    losses = [cp.sum(cp.logistic(-cp.multiply(y, A @ x))) for x, (A, y) in zip(own, data, strict=True)]
    return minimise(sum(losses) + 0.5 * cp.norm1(shared), *(x == shared for x in own))


@model
def softmax(random):
    features, classes = random.normal(size=(30, 4)), random.integers(3, size=30)
    weights = cp.Variable((4, 3))
    scores = features @ weights
    loss = cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(cp.multiply(np.eye(3)[classes], scores))
    return minimise(loss + 0.5 * cp.sum_squares(weights))


@model
def portfolio(random):
    root = random.normal(size=(8, 8))
    w = cp.Variable(8)
    return maximise(random.uniform(0, 1, 8) @ w - 0.3 * cp.quad_form(w, root @ root.T), cp.sum(w) == 1, w >= 0)


@model
def portfolio_with_a_limit_on_risk(random):
    root = random.normal(size=(6, 6)) / 10
    w = cp.Variable(6)
    risk = cp.quad_form(w, root @ root.T)
    return maximise(random.uniform(0, 0.2, 6) @ w, cp.sum(w) == 1, risk <= 0.04, cp.norm(w, 1) <= 1.6)


@model
def predictive_control(random):
    A, B = np.eye(3) + 0.1 * random.normal(size=(3, 3)), random.normal(size=(3, 2))
    x, u = cp.Variable((3, 9)), cp.Variable((2, 8))
    constraints = [x[:, 0] == [3, -2, 1]]
    for t in range(8):
        constraints += [x[:, t + 1] == A @ x[:, t] + B @ u[:, t], cp.norm(u[:, t], "inf") <= 0.3]
    return minimise(cp.sum_squares(x) + cp.sum_squares(u), *constraints)


@model
def charging(random):
    cars = [cp.Variable(12, nonneg=True) for _ in range(5)]
    total = sum(cars) + random.uniform(2, 9, 12)
    cost = cp.sum_squares(total) + 0.1 * sum(map(cp.sum_squares, cars))
    needs = [cp.sum(car) == need for car, need in zip(cars, random.uniform(4, 9, 5), strict=True)]
    return minimise(cost, *needs, *(car <= 1.3 for car in cars))


@model
def battery(random):
    power = cp.Variable(12)
    held = cp.cumsum(power)
    cost = random.uniform(10, 50, 12) @ power + 2 * cp.sum_squares(power) + cp.sum(cp.abs(power - 0.1))
    return minimise(cost, held >= -2.1, held <= 3.3, cp.abs(power) <= 2.5)


@model
def robust_linear_program(random):
    x = cp.Variable(5)
    rows = [cp.norm(0.2 * random.normal(size=(4, 5)) @ x) + random.normal(size=5) @ x <= 1 for _ in range(6)]
    return maximise(random.normal(size=5) @ x, *rows, cp.norm(x, 2) <= 4)


@model
def facilities(random):
    places = [cp.Variable(2) for _ in range(3)]
    towns = random.uniform(0, 100, (3, 4, 2))
    cost = sum(cp.norm(place - town) for place, own in zip(places, towns, strict=True) for town in own)
    return minimise(cost + 0.5 * cp.norm(places[0] - places[1]), cp.norm(places[1] - places[2]) <= 5)


@model
def group_lasso(random):
    weights = cp.Variable((6, 3))
    fit = cp.sum_squares(random.normal(size=(15, 6)) @ weights - random.normal(size=(15, 3)))
    return minimise(fit + 9 * cp.sum(cp.norm(weights, 2, axis=1)))


@model
def explicit_cones(random):
    x, t, z = cp.Variable(3), cp.Variable(), cp.Variable(2)
    cones = [cp.SOC(t, x - random.normal(size=3)), cp.ExpCone(x[:2], np.ones(2), z), cp.SOC(3 * t + 1, 2 * x)]
    return minimise(0.7 * t + cp.sum(z) + cp.sum_squares(x), *cones)


@model
def fair_rates(random):
    rates = [cp.Variable() for _ in range(6)]
    routes = np.vstack([np.eye(3), 1 - np.eye(3)]).T
    value = sum(weight * cp.log(rate) for weight, rate in zip(random.uniform(1, 3, 6), rates, strict=True))
    return maximise(value, routes @ cp.hstack(rates) <= [100, 250, 1000])


@model
def water_filling(random):
    power = cp.Variable(8)
    return maximise(cp.sum(cp.log1p(power / random.uniform(0.1, 2, 8))), cp.sum(power) == 2, power >= 0)


@model
def analytic_centre(random):
    A = random.normal(size=(20, 4))
    x = cp.Variable(4)
    return minimise(-cp.sum(cp.log(A @ np.full(4, 5.0) + random.uniform(0.5, 2, 20) - A @ x)))


@model
def maximum_entropy(random):
    A = random.normal(size=(3, 12))
    p = cp.Variable(12)
    return maximise(cp.sum(cp.entr(p)), cp.sum(p) == 1, A @ p == A @ random.dirichlet(np.ones(12)), p[0] <= 0.02)


@model
def worst_case_distribution(random):
    p = cp.Variable(8, nonneg=True)
    return maximise(random.normal(size=8) @ p, cp.sum(p) == 1, cp.sum(cp.rel_entr(p, np.full(8, 1 / 8))) <= 0.2)


@model
def divergence_between_agents(random):
    p, q = cp.Variable(4), cp.Variable(4)
    cost = cp.sum(cp.kl_div(p, q)) + cp.sum_squares(p - random.uniform(1, 3, 4)) + random.uniform(0.5, 1, 4) @ q
    return minimise(cost, cp.sum(p) <= 5)


@model
def geometric_program(random):
    y = cp.Variable(3)
    cost = cp.log_sum_exp(random.normal(size=(9, 3)) @ y + random.normal(size=9))
    return minimise(cost + y[0], cp.log_sum_exp(cp.hstack([y, -y])) <= 2.1, cp.exp(y[1]) + cp.exp(-y[2]) <= 1.8)


@model
def concave_utilities(random):
    x, y = cp.Variable(3), cp.Variable(3)
    value = cp.sum(cp.sqrt(x)) + 2 * cp.geo_mean(y) - cp.sum(cp.inv_pos(x + y))
    return maximise(value, random.uniform(1, 2, 3) @ x + cp.sum(y) <= 12)


@model
def powers_and_norms(random):
    x = cp.Variable(5)
    target = random.normal(size=5)
    cost = cp.sum(cp.power(x + 2, 1.5)) + cp.sum(cp.power(x - target, 4)) + cp.quad_over_lin(x[:2] - 1, x[4] + 3)
    return minimise(cost, cp.pnorm(x - 1, 3) <= 2)


@model
def denoising(random):
    signal = np.repeat(random.normal(size=4), 8) + 0.3 * random.normal(size=32)
    x = cp.Variable(32)
    return minimise(cp.sum(cp.huber(x - signal, 0.5)) + 0.01 * cp.sum_squares(x) + 0.7 * cp.tv(x))


@model
def worst_residuals(random):
    residual = random.normal(size=(25, 4)) @ (x := cp.Variable(4)) - random.normal(size=25)
    return minimise(
        cp.norm_inf(residual) + cp.sum_largest(residual, 5) + cp.square(cp.pos(cp.max(x))), cp.min(x) >= -0.1
    )


@model
def nearest_symmetric_matrix(random):
    X, D = cp.Variable((4, 4), symmetric=True), cp.Variable((4, 4), diag=True)
    cost = cp.norm(X - random.normal(size=(4, 4)), "fro") + cp.sum_squares(D - X)
    return minimise(cost, cp.trace(X) == 3, cp.diag(D) <= 0.6)


@model
def quadratic_budget(random):
    xs = [cp.Variable(2, nonpos=k == 0) for k in range(4)]
    problem = maximise(
        sum(random.normal(size=2) @ x for x in xs), sum(map(cp.sum_squares, xs)) <= 9, xs[1] + xs[2] <= np.inf
    )
    return problem, {"left": xs[:2], "right": xs[2:]}


@model
def sparse_flows(random):
    ring = sparse.eye(60) - sparse.eye(60, k=1) - sparse.eye(60, k=-59)
    chords = sparse.eye(60) - sparse.eye(60, k=7) - sparse.eye(60, k=-53)
    incidence = sparse.hstack([ring, chords]).tocsr()[1:]
    flow = cp.Variable(120)
    cost = cp.quad_form(flow, sparse.diags(random.uniform(1, 5, 120)))
    return minimise(cost, incidence @ flow == random.normal(size=59) / 2, cp.abs(flow) <= 0.7)


def duals_of(problem):
    """All the duals as one vector for each constraint."""
    return [np.concatenate([np.ravel(each.value) for each in c.dual_variables]) for c in problem.constraints]


def values_of(problem):
    return [
        each.value.toarray() if sparse.issparse(each.value) else np.array(each.value) for each in problem.variables()
    ]


def largest_gap(ours, theirs):
    """The largest difference, as a share of the largest of their numbers or of 1."""
    size = max([1.0, *(np.abs(each).max() for each in theirs)])
    return max([0.0, *(np.abs(one - other).max() for one, other in zip(ours, theirs, strict=True))]) / size
