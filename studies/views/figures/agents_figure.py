"""Draws the agents' θ, multipliers, prices or a recorded state over time.

There is a curve for each component of each agent, and what is drawn depends on their number:

- Up to 14, each curve has its own colour and its own name in the legend.
- Up to 30, all curves are drawn. They share one colour, or for vectors one colour for each component.
- Beyond 30, a few curves are drawn, with shaded bands that show the range over all agents (see `agent_curves.py`).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from ....numerics.arrays import Floats, Ints
from ....orchestrator.results.run_data import RunData
from ....orchestrator.results.states import PREFIX
from ....scenario.errors import ScenarioError, suggest
from .. import series
from ..agent_curves import MOST_WITH_BANDS, Curves, Selection, read, select
from ..formatting import counted
from .canvas import GREY, INK, LegendEntries, label_axes, show_notice
from .curves import draw_curve

COLOURS = (*(f"C{k}" for k in range(10)), "#0b2f66", "#e8b04a", "#7fc8a9", "#5b2a4e")
_MOST_WITHOUT_BANDS = 30
# Once a diverged run has grown by this factor, a linear scale would show nothing but its last swing.
_GROWTH_FOR_LOG_SCALE = 1e3
# Curves that are scaled to [-1, 1] are compared with this value in place of NaN, since NaN never equals itself.
_STAND_IN_FOR_NAN = 9.0


def agent_mask(names: Sequence[str], wanted: Sequence[str | int]) -> NDArray[np.bool_]:
    """Return whether each of `names` is wanted. Raise a ScenarioError if a wanted agent is not among the names."""
    if isinstance(wanted, str):
        wanted = [wanted]
    index_of = {name: index for index, name in enumerate(names)}
    for name in map(str, wanted):
        if name not in index_of:
            raise ScenarioError(f"This figure has no agent called {name!r}. {suggest(name, names)}", key="agents")
    return np.isin(np.arange(len(names)), [index_of[str(name)] for name in wanted])


def _absences(result: RunData, nodes: Ints) -> Floats:
    """Return whether each of the nodes is absent at each sample, as nodes × samples.

    A node is absent when it has no optimum while other nodes do.
    """

    def is_absent(optima: Floats) -> Floats:
        unknown = np.isnan(optima[:, :, 0])
        return np.asarray(unknown[:, nodes] & ~unknown.all(axis=1, keepdims=True))

    return series.reduced(result, "optima", is_absent).T


def _colour_and_name(source: Curves, selection: Selection, k: int) -> tuple[str, str]:
    """Return the colour of curve k and its name in the legend. Curves with the same name share an entry."""
    component = selection.components[k]
    if selection.count <= len(COLOURS):
        name = source.names[selection.agents[k]]
        return COLOURS[k], name + source.index(component) if selection.is_vector else name
    if selection.is_vector:
        position = selection.shown_components.searchsorted(component)
        return COLOURS[position % len(COLOURS)], source.symbol + source.index(component)
    if selection.has_bands:
        return "C0", f"{len(selection.agents)} of {selection.count:,}"
    return "C0", counted(selection.count, source.kind)


def _band_name(source: Curves, selection: Selection) -> str:
    if selection.is_vector:
        agent_count = int(selection.present.any(axis=1).sum())
        return f"range over {counted(agent_count, source.kind)}"
    return f"range of all {selection.count:,}"


def _draw_moving_optimum(ax: Axes, result: RunData, selection: Selection) -> LegendEntries:
    """Draw θ* over time for the selected curves, as dashed lines."""
    optima = series.reduced(result, "optima", lambda block: block[:, selection.agents, selection.components])
    if np.isnan(optima).all():
        return []
    # Nodes whose optima agree to four decimals of the largest share one line.
    scaled = optima / (np.nanmax(np.abs(optima)) or 1.0)
    rounded = np.nan_to_num(scaled, nan=_STAND_IN_FOR_NAN).round(4)
    _, distinct = np.unique(rounded, axis=1, return_index=True)
    # The optimum jumps at an event, so its earlier value is repeated at the event's time to make the jump upright.
    at_events = np.flatnonzero(np.isin(result.t, series.event_times(result)))
    t = np.insert(result.t, at_events, result.t[at_events])
    optima = np.insert(optima, at_events, optima[at_events - 1], axis=0)
    lines = [draw_curve(ax, t, values, INK, style="--", width=0.7) for values in optima.T[distinct]]
    return [(lines[0], "optimum")]


def _draw_fixed_optimum(ax: Axes, result: RunData, selection: Selection) -> LegendEntries:
    """Draw θ* for the selected curves as dashed level lines, if it is known."""
    optimum = series.optimum(result)
    if optimum is None:
        return []
    # Nodes whose optima agree to five digits share one line.
    levels = np.unique([float(f"{value:.5g}") for value in optimum[selection.agents, selection.components]])
    lines = [ax.axhline(level, color=INK, linestyle=(0, (4, 3)), linewidth=0.7, zorder=1.9) for level in levels]
    return [(lines[0], "optimum")]


def _use_log_scale_if_grown(ax: Axes, initial_values: Floats, low: Floats, high: Floats) -> None:
    """Make the y axis logarithmic outside the range of the initial values, if the curves grew far beyond them."""
    initial_size = max(1.0, float(np.abs(initial_values).max()))
    if max(np.nanmax(high), -np.nanmin(low)) > _GROWTH_FOR_LOG_SCALE * initial_size:
        ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(initial_size)), linscale=2)
        ax.yaxis.get_major_locator().set_params(numticks=9)  # type: ignore[call-arg]


def draw_agents(
    ax: Axes,
    result: RunData,
    dataset: str,
    agents: Sequence[str | int] | None = None,
    colour: str | None = None,
    negated: bool = False,
) -> LegendEntries:
    """Draw the dataset "theta", "multipliers" or "prices", or that of a state, and return the entries for a legend.

    `agents` names the agents to draw, by default all. `colour` gives every curve and band that one colour.
    θ is drawn with its optimum. With `negated`, the values are drawn with the opposite sign.
    """
    source = Curves(result, dataset)
    present = source.present
    if agents is not None:
        present = present & agent_mask(source.names, agents)[:, None]
    if not present.any():
        what = f"values of {source.symbol}" if dataset.startswith(PREFIX) else dataset
        show_notice(ax, f"There are no {what} to show.")
        return []

    selection = select(source, present, _MOST_WITHOUT_BANDS)
    low, high, curves = read(source, selection)
    if negated:
        low, high, curves = -high, -low, -curves
    if dataset == "theta" and result.summary["scenario"].get("events"):
        curves = np.where(_absences(result, selection.agents), np.nan, curves)

    first_with_name: dict[str, Artist] = {}
    width = 1.4 if selection.count <= len(COLOURS) else 0.8
    for k, values in enumerate(curves):
        own_colour, name = _colour_and_name(source, selection, k)
        curve = draw_curve(ax, result.t, values, colour or own_colour, width=width)
        first_with_name.setdefault(name, curve)
    if selection.has_bands:
        for k in range(len(selection.shown_components)):
            own_colour = COLOURS[k] if selection.is_vector else GREY
            outline = series.envelope(result.t, low[k], high[k])
            band = ax.fill_between(*outline, color=colour or own_colour, alpha=0.16, linewidth=0)
            first_with_name.setdefault(_band_name(source, selection), band)

    entries: LegendEntries = [(artist, name) for name, artist in first_with_name.items()]
    if len(selection.shown_components) < selection.component_count:
        blank = Line2D([], [], linestyle="")
        entries.append((blank, f"the {MOST_WITH_BANDS} largest of {selection.component_count:,}"))
    if dataset == "theta" and result.changes:
        entries += _draw_moving_optimum(ax, result, selection)
    elif dataset == "theta":
        entries += _draw_fixed_optimum(ax, result, selection)

    label_axes(ax, "time", source.symbol)
    ax.margins(x=0)
    if result.summary["status"] == "diverged":
        _use_log_scale_if_grown(ax, np.nan_to_num(source.initial[present]), low, high)
    return entries
