"""Seeded random problems, each as a scenario and as the same problem for cvxpy."""

import cvxpy as cp
import networkx as nx
import numpy as np


def _affine(coefficients, name="x"):
    return " + ".join(f"{float(each)!r}*{name}[{k}]" for k, each in enumerate(coefficients))


def _solve(cost, constraints):
    return cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL)


def program(seed, quadratic, spread=0.0):
    """A feasible, bounded program with local and coupling constraints. Its units vary by `spread` decades."""
    rng = np.random.default_rng(seed)
    count, money = int(rng.integers(3, 12)), 10 ** rng.uniform(-spread, spread)
    dims, units = rng.integers(1, 4, count), 10 ** rng.uniform(-spread, spread, count)
    inside, x = (
        [rng.uniform(-1, 2, dim) * unit for dim, unit in zip(dims, units, strict=True)],
        [cp.Variable(dim) for dim in dims],
    )
    nodes, couplings, cost, constraints = {}, {}, 0, []
    for i, (dim, unit) in enumerate(zip(dims, units, strict=True)):
        c, q = rng.normal(0, 3, dim) * money / unit, quadratic * rng.uniform(0.1, 3, dim) * money / unit**2
        low, high = inside[i] - rng.uniform(0.2, 4, dim) * unit, inside[i] + rng.uniform(0.2, 4, dim) * unit
        own = [f"{float(low[k])!r} <= x[{k}] <= {float(high[k])!r}" for k in range(dim)]
        squares = "".join(f" + {float(q[k])!r}*x[{k}]^2" for k in range(dim * quadratic))
        cost += c / money * unit @ x[i] + (q / money * unit**2) @ cp.square(x[i]) * quadratic
        constraints += [x[i] >= low / unit, x[i] <= high / unit]
        if dim > 1:
            row = rng.normal(0, 1, dim)
            own.append(f"{_affine(row)} <= {float(row @ inside[i] + 0.5 * unit)!r}")
            constraints.append(row @ x[i] <= row @ inside[i] / unit + 0.5)
        nodes[f"n{i}"] = {"dim": int(dim), "cost": _affine(c) + squares, "constraints": own}
    for j in range(int(rng.integers(1, count))):
        members, size = rng.choice(count, rng.integers(2, count + 1), replace=False), 10 ** rng.uniform(-spread, spread)
        rows = {i: rng.normal(0, 1, dims[i]) for i in members}
        level, total = sum(rows[i] @ inside[i] / units[i] for i in members), sum(rows[i] @ x[i] for i in members)
        equality = j % 3 == 1
        level += 0 if equality else rng.uniform(0.1, 1)
        constraints.append(total == level if equality else total <= level)
        terms = {f"n{i}": [(rows[i] * size / units[i]).tolist()] for i in members}
        couplings[f"c{j}"] = {"terms": terms, "constraint": f"w {'==' if equality else '<='} {float(level * size)!r}"}
    scenario = {
        "network": {"nodes": list(nodes)},
        "node": nodes,
        "coupling": couplings,
        "algorithm": {"preset": "auto"},
    }
    return scenario, money * _solve(cost, constraints)


def random_gains(rng, feedforward):
    order = int(rng.integers(1, 4))
    b, a = rng.uniform(0.4, 1.5, order), np.sort(rng.uniform(0.5, 4, order - 1))
    return {"b": b.tolist(), "a": a.tolist(), "d": float(rng.uniform(0.1, 0.8)) * feedforward}


def network(seed):
    """Consensus on a random graph with random gains per agent, a disc, bounds and a nonlinear coupling."""
    rng = np.random.default_rng(seed)
    count, dim = int(rng.integers(3, 7)), int(rng.integers(1, 3))
    graph = nx.connected_watts_strogatz_graph(count, 2, 0.5, seed=seed)
    x, cost, constraints, nodes = cp.Variable(dim), 0, [], {}
    for i in range(count):
        q, c = rng.uniform(0.5, 2), rng.uniform(-1, 3, dim)
        text = " + ".join(f"{q!r}*(x[{k}] - {float(c[k])!r})^2" for k in range(dim)) + " + softplus(x[0])"
        cost += q * cp.sum_squares(x - c) + cp.logistic(x[0])
        nodes[str(i)] = {
            "cost": text,
            "start": rng.uniform(-1, 1, dim).tolist(),
            "primal": random_gains(rng, seed % 3 == 0),
        }
        if rng.random() < 0.5:
            top = rng.uniform(0.2, 2)
            nodes[str(i)] |= {"constraints": [f"x <= {top!r}"], "inequality": random_gains(rng, rng.random() < 0.5)}
            constraints.append(x <= top)
    radius = rng.uniform(1, 5)
    disc = {"terms": {"0": 1, "1": 1}, "constraint": " + ".join(f"w[{k}]^2" for k in range(dim)) + f" <= {radius!r}"}
    edges = {f"{a}->{b}": {"equality": random_gains(rng, True), "start": rng.normal()} for a, b in graph.edges}
    scenario = {
        "network": {"nodes": list(range(count)), "edges": list(graph.edges)},
        "nodes": {"dim": dim},
        "node": nodes,
        "edge": edges,
        "coupling": {"disc": disc | {"inequality": random_gains(rng, seed % 2)}},
    }
    return scenario, _solve(cost, [*constraints, cp.sum_squares(2 * x) <= radius]), x.value
