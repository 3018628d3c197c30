"""The result of a run as users get it: the run's data, with the methods that draw and export them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..orchestrator.results.run_data import RunData
from .views import export
from .views.files import Place
from .views.plants import shows_frequency
from .views.viewable import Viewable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .views.page import Page


class Result(RunData, Viewable):
    """The summary and the samples of one run.

    `run`, `resume`, `replay` and `load` return a result, so there is no need to make one. Its arrays are worked out, or
    read from its folder, when they are first used. *Agents* are the nodes and then the edges.

    Attributes:
        summary: A dict of the run's outcome, with its `status`, the `reason` for that, and its main figures.
        folder: The folder that holds the result, or None if nothing was written.
        nodes: The names of the nodes.
        edges: The names of the edges.
        t: The times of the samples.
        theta: The nodes' variables θ: samples × nodes × components, padded with NaN.
        multipliers: The multipliers of the nodes' constraints: samples × nodes × constraints, padded with NaN.
        prices: The edges' multipliers: samples × edges × components.
        states: The recorded states by name, each as samples × agents × components.
        objective: The sum of the nodes' costs at each sample.
        kkt: The residuals of stationarity, feasibility and complementarity: samples × 3.
        cost: The ledger's transient cost J: samples × agents.
        storage: The ledger's storage V: samples × agents.
        supply: The ledger's supply S: samples × agents.
        perturbation: The ledger's cost P of a perturbation: samples × agents.
        disturbance: The ledger's disturbance D by events: samples × agents.
        exchanges: The rounds of communication up to each sample.
        numbers: The numbers sent over all links up to each sample.
        gradients: The evaluations of the costs' gradients up to each sample.
        sends: The packets that each node has sent up to each sample: samples × nodes.
        optimum: The optimum θ* at the end, as well as it is known: nodes × components.
        optima: The optimum θ* at each sample, in the shape of `theta`.

    Example:
        >>> import saddlenet
        >>> result = saddlenet.run("paper", set={"run.step": 0.05})
        >>> result.nodes
        ['v1', 'v2', 'v3']
        >>> result.theta[-1].shape
        (3, 1)
    """

    @property
    def main_figure(self) -> str:
        """Return the kind of figure that shows this run best: "frequency" for that family, and otherwise "theta"."""
        return "frequency" if shows_frequency(self) else "theta"

    def plot(
        self,
        kind: str = "theta",
        ax: Axes | None = None,
        *,
        agents: Sequence[str | int] | None = None,
        out: Place | None = None,
    ) -> Axes:
        """Draw one figure of the run with matplotlib.

        If the run lacks what the figure shows, as a rule lacks a ledger, the axes get a notice that says so.

        Args:
            kind: "theta", "multipliers", "prices", "error", "residuals", "ledger", "network", "grid", "backbone",
                "schedule", "costs", "traffic", "sends", or the name of a recorded state. `main_figure` is the kind that
                the command draws by default.
            ax: The axes to draw on. By default, a new figure is made. The `frequency` family's "frequency" and "power"
                then have a second panel, with the largest swing or the change in power.
            agents: The names of the agents to draw, for the first three kinds, for "sends" and for states. The default
                is all.
            out: A .pdf, .svg or .png file to save the figure as.

        Returns:
            The axes that were drawn on, or the first of two panels.

        Raises:
            ScenarioError: If there is no such kind of figure, if `agents` does not suit the kind or names an unknown
                agent, or if `out` cannot be written.

        Example:
            >>> import saddlenet
            >>> result = saddlenet.run("paper", set={"run.step": 0.05})
            >>> ax = result.plot("theta", agents=["v1", "v2"])
            >>> ax.has_data()
            True
        """
        from .views.figures import canvas, run_figures

        if ax is None:
            figure = canvas.new_figure(run_figures.size_of(self, kind), to_show=out is None)
            ax = run_figures.fill(figure, self, kind, agents)
        else:
            run_figures.draw(ax, self, kind, agents)
        canvas.save(ax, out, self.folder)
        return ax

    def _page(self) -> Page:
        from .views import run_report

        return run_report.page(self)

    def _tables(self) -> dict[str, export.Table]:
        tables = export.of_run(self)
        if not export.sends_are_of_interest([self]):
            del tables["sends"]
        return tables

    def _tables_on_request(self) -> dict[str, export.Table]:
        return {"sends": export.of_run(self)["sends"]} | export.of_states(self)
