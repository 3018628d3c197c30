"""Makes the data of the charts over time. `page.js` draws them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ....numerics.arrays import Floats
from ....orchestrator.results.run_data import RunData
from .. import series
from ..agent_curves import Curves, read, select
from ..formatting import printable

Chart = dict[str, Any]

INK = "#22272e"
COLOURS = ("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#7f7f7f", "#bcbd22", "#17becf")
# A chart has at most this many curves. With more, it has a few of them and the range of all.
_MOST_CURVES = 120
_LONGEST_NAME = 80
_DIGITS = 7


def numbers(values: Floats, digits: int = _DIGITS) -> list[float | None]:
    """Return values for JSON, with a few digits each. None stands for any that is too large to draw, or is NaN."""
    return [float(f"{value:.{digits}g}") if abs(value) < series.LARGEST_DRAWN else None for value in values.tolist()]


def name_text(name: str) -> str:
    return printable(name, _LONGEST_NAME)


def line(name: str, t: Floats, values: Floats, colour: str, style: str = "solid", width: float = 1.5) -> dict[str, Any]:
    """Return one curve of a chart, thinned to what can be seen. Its `style` is "solid" or "dashed"."""
    t, values = series.thinned(t, values)
    return {
        "name": name_text(name),
        "x": numbers(t),
        "y": numbers(values),
        "colour": colour,
        "style": style,
        "width": width,
    }


def curves_chart(y_label: str, lines: Sequence[dict[str, Any]], bands: Sequence[Any] = (), log: bool = False) -> Chart:
    return {"kind": "curves", "yLabel": name_text(y_label), "log": log, "lines": lines, "bands": bands}


def on_a_log_scale(y_label: str, curves: dict[str, tuple[Floats, Floats]]) -> Chart:
    """Return a chart of some curves, each given as its times and its values. Only positive values are drawn."""
    lines = [
        line(name, t, np.where(values > 0, values, np.nan), COLOURS[number % len(COLOURS)])
        for number, (name, (t, values)) in enumerate(curves.items())
        if (values > 0).any()
    ]
    return curves_chart(y_label, lines, log=True)


def _optimum_lines(result: RunData, agents: Any, components: Any) -> list[dict[str, Any]]:
    """Return θ* of some curves as dashed lines. Curves that end at the same θ* share one line."""
    optimum = series.optimum(result)
    if optimum is None:
        return []
    _, distinct = np.unique(np.array(numbers(optimum[agents, components], digits=4), float), return_index=True)
    agents, components = agents[distinct], components[distinct]
    if result.changes:
        t = result.t
        paths = series.reduced(result, "optima", lambda block: block[:, agents, components]).T
    else:
        t = result.t[[0, -1]]
        paths = optimum[agents, components][:, None].repeat(2, axis=1)
    return [line("optimum", t, path, INK, "dashed", width=0.8) for path in paths]


def of_agents(result: RunData, dataset: str, names: Sequence[str] | None = None, sign: float = 1.0) -> Chart:
    """Return the chart of a dataset such as "theta", for all its agents or for those with these `names`."""
    source = Curves(result, dataset)
    present = source.present if names is None else source.present & np.isin(source.names, names)[:, None]
    if not present.any():
        return curves_chart(source.symbol, [])
    selection = select(source, present, _MOST_CURVES)
    low, high, curves = read(source, selection)
    lines = []
    for number, (agent, component) in enumerate(zip(selection.agents, selection.components, strict=True)):
        name = source.names[agent] + (source.index(component) if selection.is_vector else "")
        lines.append(line(name, result.t, sign * curves[number], COLOURS[number % len(COLOURS)]))
    if dataset == "theta":
        lines += _optimum_lines(result, selection.agents, selection.components)
    bands = []
    for number in range(len(low) if selection.has_bands else 0):
        t, least, greatest = series.envelope(result.t, low[number], high[number])
        colour = COLOURS[number % len(COLOURS)] if selection.is_vector else INK
        outline = sign * np.nan_to_num(np.append(least, greatest[::-1]))
        bands.append({"x": numbers(np.append(t, t[::-1])), "y": numbers(outline), "colour": colour})
    chart = curves_chart(source.symbol, lines, bands)
    if bands:
        chart["note"] = (
            f"These are {len(curves):,} of {selection.count:,} curves. The shading is the range of them all."
        )
    return chart


def of_the_ledger(result: RunData) -> Chart:
    t = result.t
    (left_name, left), (right_name, right), *terms = series.ledger_curves(result).items()
    lines = [line(left_name, t, left, "#a9cbe8", width=5), line(right_name, t, right, INK, "dashed", width=1.2)]
    lines += [line(name, t, values, COLOURS[number]) for number, (name, values) in enumerate(terms, 1)]
    return curves_chart("sum over agents", lines)


def of_the_residuals(result: RunData) -> Chart:
    names = ("stationarity", "feasibility", "complementarity")
    chart = on_a_log_scale("KKT residual", {name: (result.t, result.kkt[:, k]) for k, name in enumerate(names)})
    tolerance = np.full(2, result.summary["scenario"]["tolerance"])
    chart["lines"].append(line("tolerance", result.t[[0, -1]], tolerance, INK, "dashed", width=0.8))
    return chart
