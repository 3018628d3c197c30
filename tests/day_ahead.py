"""A day-ahead power flow written in CVXPY, with an angle for each bus. It shares nothing with the product's model."""

import cvxpy as cp
import numpy as np


def load_of_a_day():
    return 0.8 + 0.2 * np.sin(2 * np.pi * np.arange(24) / 24 - 2)


def cost_of(row, output):
    count = int(row[3])
    if row[0] == 2:
        return sum(
            cp.sum(c * output**degree) if degree else c * output.size
            for degree, c in enumerate(row[4 : 4 + count][::-1])
        )
    x, y = row[4 : 4 + 2 * count].reshape(-1, 2).T
    slopes = np.diff(y) / np.diff(x)
    return cp.sum(cp.maximum(*(y[k] + slope * (output - x[k]) for k, slope in enumerate(slopes))))


def day_ahead(case, periods, load, ramp=None, storage=(), has_lines=True):
    """The least cost, each generator's output and each bus's price, for a case with everything in service."""
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    at_bus = {int(number): column for number, column in zip(bus[:, 0], np.eye(len(bus)), strict=True)}
    output = cp.Variable((len(gen), periods))
    constraints = [output >= gen[:, [9] * periods], output <= gen[:, [8] * periods]]
    if ramp is not None:
        constraints.append(cp.abs(output[:, 1:] - output[:, :-1]) <= ramp * gen[:, [8] * (periods - 1)])
    supply = np.column_stack([at_bus[int(each)] for each in gen[:, 0]]) @ output
    for store in storage:
        charge, discharge = cp.Variable(periods, nonneg=True), cp.Variable(periods, nonneg=True)
        efficiency = store.get("efficiency", 0.95)
        gain = np.tri(periods) @ (efficiency * charge - discharge / efficiency)
        constraints += [
            charge <= store["mw"],
            discharge <= store["mw"],
            cp.abs(gain) <= store["mwh"] / 2,
            gain[-1] == 0,
        ]
        supply = supply + at_bus[store["bus"]][:, None] @ cp.reshape(discharge - charge, (1, periods), order="F")
    leaving = np.column_stack([at_bus[int(one)] - at_bus[int(other)] for one, other in branch[:, :2]])
    flow = cp.Variable((len(branch), periods))
    if has_lines:
        angle = cp.Variable((len(bus), periods))
        reactance = branch[:, [3] * periods] * np.where(branch[:, [8]], branch[:, [8]], 1) / case["baseMVA"]
        limited = branch[:, 5] > 0
        constraints += [cp.multiply(reactance, flow) == leaving.T @ angle, angle[0] == 0]
        constraints.append(cp.abs(flow[limited]) <= branch[limited][:, [5] * periods])
    balance = supply - leaving @ flow == np.outer(bus[:, 2] + bus[:, 4], load)
    cost = sum(cost_of(row, output[unit]) for unit, row in enumerate(case["gencost"][: len(gen)]))
    problem = cp.Problem(cp.Minimize(cost), [balance, *constraints])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem.value, output.value, None if output.value is None else -balance.dual_value
