"""Reads the answer of a dispatch or a power flow over several periods, in which each number is a list by hour."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...numerics.arrays import Floats

Answer = Mapping[str, Any]


def has_hours(answer: Answer | None) -> bool:
    return bool(answer and "periods" in answer)


def by_hour(answer: Answer, quantity: str) -> tuple[list[str], Floats]:
    """Return the names under a quantity, and a row of values for each. A value that is not known is NaN."""
    by_name = answer.get(quantity) or {}
    values = np.array(list(by_name.values()), np.float64)
    return list(by_name), values.reshape(len(by_name), answer["periods"])


def prices_by_hour(answer: Answer) -> tuple[list[str], Floats]:
    """Return each bus's prices, or the single row of prices that a dispatch has."""
    if "prices" in answer:
        return by_hour(answer, "prices")
    return ["price"], np.array([answer["price"]], np.float64)


def from_stores(answer: Answer) -> Floats:
    """Return what all the stores together give in each hour. It is negative while they charge."""
    net: Floats = by_hour(answer, "discharge")[1].sum(axis=0) - by_hour(answer, "charge")[1].sum(axis=0)
    return net


def dearest_hour(answer: Answer) -> int:
    """Return the period, from 0, in which the highest price of all falls."""
    _, prices = prices_by_hour(answer)
    return int(np.nan_to_num(prices, nan=-np.inf).max(axis=0, initial=-np.inf).argmax())


def in_one_hour(answer: Answer, period: int) -> dict[str, Any]:
    """Return the prices, the flows and the congested branches of one period, as a single power flow has them."""
    one = {
        quantity: {name: values[period] for name, values in answer[quantity].items()}
        for quantity in ("prices", "flows", "congested")
    }
    congested = ((name, price) for name, price in one["congested"].items() if price)
    return one | {"congested": dict(sorted(congested, key=lambda item: -item[1]))}


def table_by_hour(answer: Answer) -> tuple[list[str], list[list[Any]]]:
    """Return the header and the rows of a table with a row for each hour. It has only the columns that apply."""
    _, prices = prices_by_hour(answer)
    columns: dict[str, Any] = {
        "hour": range(1, answer["periods"] + 1),
        "generation (MW)": by_hour(answer, "dispatch")[1].sum(axis=0).round(2).tolist(),
    }
    if answer["energy"]:
        # Adding zero turns a rounded -0.0 into 0.0.
        columns["from stores (MW)"] = (from_stores(answer).round(2) + 0.0).tolist()
    if len(prices) == 1:
        columns["price per MWh"] = prices[0].round(3).tolist()
    elif len(prices):
        columns["lowest price"] = np.fmin.reduce(prices).round(3).tolist()
        columns["highest price"] = np.fmax.reduce(prices).round(3).tolist()
    if "congested" in answer:
        columns["congested branches"] = (by_hour(answer, "congested")[1] > 0).sum(axis=0).tolist()
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]
