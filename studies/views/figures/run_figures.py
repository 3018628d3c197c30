"""The figures of one run. `draw` chooses one by its kind, and draws it on the axes that it is given."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from ....analysis.kkt import Residuals
from ....numerics.arrays import Floats
from ....orchestrator.results.run_data import RunData
from ....orchestrator.results.states import dataset_of
from ....scenario.errors import ScenarioError
from ...data import controls_frequency
from .. import series
from ..formatting import value_text
from . import frequency_figures
from .agents_figure import draw_agents
from .backbone_figure import draw_backbone
from .canvas import (
    GREY,
    INK,
    RED,
    TALL,
    WIDE,
    LegendEntries,
    Size,
    add_legend,
    label_axes,
    pick,
    set_heading,
    show_notice,
)
from .curves import distance_from_optimum, draw_curve, for_log_scale, mark_events, mark_tolerance
from .grid_figure import draw_grid
from .network_figure import draw_network
from .schedule_figure import draw_schedule
from .sends_figure import draw_sends

# A transient is lost against the left edge if, after the first 2 % of the run, less than 15 % of it is left.
_EARLY_SHARE = 0.02
_LITTLE_LEFT = 0.15
# A log scale shows more of such a transient only if the first interval between samples is below this share of the run.
_FINE_SAMPLING = 0.005


def _use_log_time_if_transient_is_early(ax: Axes, t: Floats) -> None:
    """Put time on a log scale if most of what the curves do would otherwise be lost against the left edge."""
    furthest = 0.0
    furthest_later = 0.0
    for curve in ax.lines:
        x, y = np.asarray(curve.get_xydata()).T
        from_final_value = np.nan_to_num(np.abs(y - y[-1]))
        is_later = x > _EARLY_SHARE * x[-1]
        furthest = max(furthest, from_final_value.max())
        furthest_later = max(furthest_later, from_final_value[is_later].max(initial=0))
    finely_sampled = len(t) > 2 and t[1] < _FINE_SAMPLING * t[-1]
    if finely_sampled and furthest_later < _LITTLE_LEFT * furthest:
        ax.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(t[1])), linscale=0.5)
        ax.set(xlim=(0, t[-1]), xlabel="time (log scale)")


def _disagreement(theta: Floats) -> Floats:
    """Return the most by which two nodes differ in any one component, for each sample of a block of θ."""
    ranges = np.fmax.reduce(theta, axis=1) - np.fmin.reduce(theta, axis=1)
    return np.asarray(np.fmax.reduce(ranges, axis=1))


def _draw_error(ax: Axes, result: RunData) -> None:
    """Draw the distance of θ from the optimum, and how far the nodes disagree if they should agree on a vector."""
    optimum = series.optimum(result)
    if optimum is None:
        show_notice(ax, "The optimum is not known.")
        return
    y_label = "max |θ − θ*|"
    distance_curve = draw_curve(ax, result.t, distance_from_optimum(result, result), "C0")
    if not result.changes and series.nodes_share(optimum) and optimum.shape[1] > 1:
        disagreement = series.reduced(result, "theta", _disagreement)
        disagreement_curve = draw_curve(ax, result.t, np.where(disagreement > 0, disagreement, np.nan), "C1")
        entries = [(distance_curve, "max |θ − θ*|"), (disagreement_curve, "disagreement of the nodes")]
        add_legend(ax, entries, above=True)
        y_label = "distance"
    ax.set(yscale="log", xmargin=0)
    label_axes(ax, "time", y_label)


def _draw_residuals(ax: Axes, result: RunData) -> None:
    """Draw the KKT residuals over time, and their tolerance."""
    entries: LegendEntries = []
    for k, (name, values) in enumerate(zip(Residuals._fields, result.kkt.T, strict=True)):
        # Complementarity is zero throughout a problem without inequalities, and zero has no place on a log scale.
        if (values > 0).any():
            entries.append((draw_curve(ax, result.t, for_log_scale(values), f"C{k}"), name))
    entries.append(mark_tolerance(ax, result))
    add_legend(ax, entries)
    ax.set(yscale="log", xmargin=0)
    label_axes(ax, "time", "KKT residual")


def _draw_ledger(ax: Axes, result: RunData) -> None:
    """Draw both sides of the balance J + V = V(0) + supply + P + D, summed over the agents, and its main terms."""
    (left_name, left), (right_name, right), *terms = series.ledger_curves(result).items()
    entries: LegendEntries = [
        (draw_curve(ax, result.t, left, "#a9cbe8", width=4), left_name),
        (draw_curve(ax, result.t, right, INK, style="--", width=1.1), right_name),
    ]
    entries += [(draw_curve(ax, result.t, values, f"C{k}"), name) for k, (name, values) in enumerate(terms, 1)]
    add_legend(ax, entries)
    ax.margins(x=0)
    y_label = "sum over agents"
    if result.summary["ledger"]["reference"] == "provisional":
        y_label += " (provisional)"
    label_axes(ax, "time", y_label)


def _draw_costs(ax: Axes, result: RunData) -> None:
    """Draw how the cost is distributed: a curve each for the nodes, the edges and the links, sorted largest first."""
    cost = result.dataset("terms").sum(axis=1)
    node_count = result.summary["scenario"]["nodes"]
    groups = {
        "J of nodes": cost[:node_count],
        "J of edges": cost[node_count:],
        "supply of links": result.dataset("link_supply"),
    }
    entries: LegendEntries = []
    for k, (name, values) in enumerate(groups.items()):
        if values.any():
            percentages = np.linspace(0, 100, len(values))
            largest_first = -np.sort(-values)
            entries.append((draw_curve(ax, percentages, largest_first, f"C{k}"), name))
    add_legend(ax, entries)
    label_axes(ax, "% of them, the largest first", "cost")


def _draw_traffic(ax: Axes, result: RunData) -> None:
    """Draw bars for the packets of the modelled links, and for the frames that really passed between workers."""
    traffic = result.summary["traffic"]
    if traffic is None:
        show_notice(ax, "The traffic is counted when the run ends.")
        return
    if not any(traffic.values()):
        show_notice(ax, "No packets were modelled, and no frames passed between workers.")
        return
    rows = []
    if traffic["packets"]:
        rows.append(("packets not lost", traffic["packets"] - traffic["lost"], "C0"))
        rows.append(("packets lost", traffic["lost"], RED))
    rows.append(("frames between workers", traffic["frames"], GREY))
    names, counts, colours = zip(*rows, strict=True)
    bars = ax.barh(names, counts, height=0.6, color=colours)
    ax.bar_label(bars, [f"{count:,}" for count in counts], padding=4)
    # The y axis runs downwards, and always has room for three bars, so that a single bar is no thicker.
    ax.set(xmargin=0.15, ylim=(len(rows) / 2 + 1, len(rows) / 2 - 2))
    ax.xaxis.set(major_locator=MaxNLocator(5, integer=True), major_formatter=StrMethodFormatter("{x:,.0f}"))
    label_axes(ax, "", "")
    ax.grid(False, axis="y")
    if traffic["bytes"]:
        set_heading(ax, f"{value_text(traffic['bytes'])} bytes between {len(result.summary['workers']):,} workers")


# These figures are about the whole network, and cannot be drawn for chosen agents.
_OF_THE_WHOLE_NETWORK: dict[str, Callable[[Axes, RunData], None]] = {
    "error": _draw_error,
    "residuals": _draw_residuals,
    "ledger": _draw_ledger,
    "network": draw_network,
    "grid": draw_grid,
    "backbone": draw_backbone,
    "schedule": draw_schedule,
    "costs": _draw_costs,
    "traffic": _draw_traffic,
}
# This lists every kind of figure that a run has, besides one for each recorded state.
SIZES: dict[str, Size] = {
    "theta": WIDE,
    "multipliers": WIDE,
    "prices": WIDE,
    "error": WIDE,
    "residuals": WIDE,
    "ledger": WIDE,
    "network": TALL,
    "grid": TALL,
    "backbone": TALL,
    "schedule": WIDE,
    "costs": WIDE,
    "traffic": (7.0, 1.8),
    "sends": (7.0, 4.0),
}


def size_of(result: RunData, kind: str) -> Size:
    """Return the size of a figure, or raise a ScenarioError if the run has no such figure."""
    if frequency_figures.has(result, kind):
        return frequency_figures.SIZE
    return pick(SIZES | dict.fromkeys(series.state_names(result, SIZES), WIDE), kind)


def draw(ax: Axes, result: RunData, kind: str, agents: Sequence[str | int] | None = None) -> None:
    """Draw the figure `kind`, or a notice if the run lacks what that figure shows.

    `agents` names the agents whose θ, multipliers, prices, states or sends are drawn, by default all.
    """
    size_of(result, kind)  # This raises if there is no such kind.
    if agents is not None and kind in _OF_THE_WHOLE_NETWORK:
        raise ScenarioError(
            "Only theta, multipliers, prices, states and sends are drawn for chosen agents.", key="agents"
        )
    if kind != "traffic" and not len(result.t):
        is_blind = result.summary.get("blind")
        show_notice(ax, "The run was blind." if is_blind else "The run ended before its first sample.")
    elif kind in ("ledger", "costs") and not result.summary["ledger"]:
        show_notice(ax, "A rule has no ledger.")
    elif kind == "sends":
        draw_sends(ax, result, agents)
    elif frequency_figures.has(result, kind):
        frequency_figures.draw([ax], result, kind, agents)
    elif kind in _OF_THE_WHOLE_NETWORK:
        _OF_THE_WHOLE_NETWORK[kind](ax, result)
        # The axes are off if the figure showed a notice.
        if kind in ("error", "residuals", "ledger") and ax.axison:
            mark_events(ax, result)
    else:
        dataset = kind if kind in SIZES else dataset_of(series.state_names(result, SIZES)[kind])
        entries = draw_agents(ax, result, dataset, agents)
        if entries:
            add_legend(ax, entries + mark_events(ax, result))
        if not result.changes:
            _use_log_time_if_transient_is_early(ax, result.t)
        if controls_frequency(result.summary):
            frequency_figures.add_units(ax, kind)


def fill(figure: Figure, result: RunData, kind: str, agents: Sequence[str | int] | None = None) -> Axes:
    """Draw the figure `kind` on an empty figure, with all of its panels, and return the first panel."""
    if frequency_figures.has(result, kind):
        panels = frequency_figures.panels(figure)
        frequency_figures.draw(panels, result, kind, agents)
        return panels[0]
    ax = figure.subplots()
    draw(ax, result, kind, agents)
    return ax
