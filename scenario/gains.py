"""Each compensator's gains: the preset, under [algorithm], under the agent's own table, merged key by key."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..agents.arrays import NO_FLOATS, NO_INTS, Floats, Ints
from ..agents.model import Gains
from .errors import ScenarioError
from .schema import GainsTable

PLAIN: dict[str, Any] = {"b": [1.0], "a": [], "d": 0.0}
PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    "standard": {},
    "auxiliary": {"primal": {"b": [0.5, 0.5], "a": [2.0]}},
    "feedforward": {"equality": {"d": 1.0}, "inequality": {"d": 1.0}},
    # These are in units of each agent's own scale. The auxiliary state is what converges on linear programs.
    "auto": {
        "primal": {"b": [0.5, 0.5], "a": [1.0]},
        "equality": {"b": [0.5], "d": 1.0},
        "inequality": {"b": [0.5], "d": 1.0},
    },
}

Layer = tuple[str, GainsTable | None]  # a table, and its key


def merged(preset: str, role: str, layers: Sequence[Layer]) -> tuple[dict[str, Any], set[str]]:
    """One agent's b, a and d, and which of them the user gave."""
    given: dict[str, Any] = {}
    key = f"algorithm.{role}"
    for own_key, table in layers:
        if table is not None:
            given, key = given | table.given(), own_key
    gains = PLAIN | PRESETS[preset].get(role, {}) | given
    b, a = ([value] if isinstance(value, int | float) else value for value in (gains["b"], gains["a"]))
    if len(a) != len(b) - 1:
        problem = f"With b = {b}, `a` needs {len(b) - 1} poles, but it is {a}."
        raise ScenarioError(f"{problem} Give one pole for each gain after the first.", key=f"{key}.a")
    if any(low >= high for low, high in zip(a, a[1:], strict=False)):
        raise ScenarioError(f"The poles {a} must increase. Sort them, and join any that are equal.", key=f"{key}.a")
    b = [gain * gains.get("b_scale", 1.0) for gain in b]
    return {"b": b, "a": a, "d": gains["d"] * gains.get("d_scale", 1.0)}, set(given)


def bank_gains(
    preset: str,
    role: str,
    shared: list[Layer],
    own: dict[int, Layer],
    holder: Ints,
    start: Floats,
    scale: Floats | None,
    pace: Floats | None,
    tempo: float,
) -> Gains:
    """`holder` is each compensator's agent, ascending.

    Of the keys that the user left alone, `scale` multiplies b and d, `pace` multiplies a, and `tempo` b and a.
    """
    size = len(holder)
    groups, plain = [], np.ones(size, bool)
    for agent, layer in own.items():
        if layer[1] is not None:
            members = np.arange(*np.searchsorted(holder, [agent, agent + 1]))
            groups.append((members, [*shared, layer]))
            plain[members] = False
    groups.append((np.flatnonzero(plain), shared))

    b, d = np.zeros((2, size))
    levels: list[tuple[Ints, Floats, Floats]] = []
    for members, layers in groups:
        gains, given = merged(preset, role, layers)
        unit = np.ones(len(members)) if scale is None else scale[members]
        b_unit = np.ones(len(members)) if "b" in given else unit * tempo
        a_unit = (
            np.ones(len(members))
            if "a" in given
            else tempo * (np.ones(len(members)) if pace is None else pace[members])
        )
        b[members], d[members] = gains["b"][0] * b_unit, gains["d"] * (1.0 if "d" in given else unit)
        for gain, pole in zip(gains["b"][1:], gains["a"], strict=True):
            levels.append((members, gain * b_unit, pole * a_unit))
    owner, aux_b, aux_a = (np.concatenate(each) for each in zip((NO_INTS, NO_FLOATS, NO_FLOATS), *levels, strict=True))
    order = owner.argsort(kind="stable")
    return Gains(b, d, start, owner[order], aux_b[order], aux_a[order])
