"""The result of a run, in memory or from its folder."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ...numerics.arrays import Floats
from ...scenario.errors import ScenarioError
from .datasets import Datasets
from .folder import SAMPLES, SUMMARY, RunFolder, read_json
from .hdf5 import Hdf5Reader
from .states import dataset_of
from .work import WORK

# Returns the dataset that has a given name.
Reader = Callable[[str], NDArray[Any]]
# A file from an earlier version lacks these datasets.
_OF_THE_SENDS = ("sends", "send_period", "trigger_lag")


def _empty_dataset(name: str) -> Floats:
    """Return a dataset of a run that ended before its first sample. It has the usual axes, each of length zero."""
    if name in ("theta", "multipliers", "prices"):
        return np.zeros((0, 0, 0))
    if (
        name in ("t", "objective", *WORK, "send_period", "trigger_lag")
        or name.endswith("names")
        or name.startswith("link_")
    ):
        return np.zeros(0)
    return np.zeros((0, 0))


class States(Mapping[str, Floats]):
    """The recorded states of a run by name. Each is read when it is first used."""

    def __init__(self, run: RunData) -> None:
        self._run = run
        # The summary of an earlier version has no such entry.
        recorded = run.summary.get("recorded") if run.reader else None
        self._holders: dict[str, str] = recorded or {}

    def __getitem__(self, name: str) -> Floats:
        if name not in self._holders:
            recorded = ", ".join(self._holders) or "no state"
            raise KeyError(f"{name!r} was not recorded. This run has {recorded}. List the name under `run.record`.")
        return self._run.dataset(dataset_of(name))

    def __contains__(self, name: object) -> bool:
        return name in self._holders

    def __iter__(self) -> Iterator[str]:
        return iter(self._holders)

    def __len__(self) -> int:
        return len(self._holders)

    def __repr__(self) -> str:
        return f"<States: {', '.join(self)}>"

    def holders(self, name: str) -> str:
        """Return "nodes", "edges" or "agents", which says who holds a state."""
        return self._holders[name]

    def agents(self, name: str) -> list[str]:
        """Return the names of the agents along the second axis of a state."""
        run = self._run
        return {"nodes": run.nodes, "edges": run.edges, "agents": run.nodes + run.edges}[self.holders(name)]


class RunData:
    """The summary of a run, and its arrays, each of which is worked out or read when it is first used.

    `summary` is a dictionary with the contents of `summary.json`. `folder` is the run's folder, or None if it has none.

    An axis of *agents* has the nodes and then the edges, in the order of `nodes` and `edges`. Where agents differ in
    how many numbers they have, the shorter rows are filled out with NaN.
    """

    def __init__(self, summary: dict[str, Any], reader: Reader | None, folder: Path | None = None) -> None:
        """`reader` is None for a run that ended before its first sample."""
        self.summary = summary
        self.folder = folder
        self.reader = reader
        self._read: dict[str, NDArray[Any]] = {}

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> Self:
        """Return the result in a run's folder. Raise if the folder is not a run's, or if the run has not ended."""
        path = Path(folder)
        RunFolder(path).manifest()
        if not (path / SUMMARY).exists():
            raise ScenarioError("This run has not ended. If it was killed, `saddlenet resume` finishes it.", file=path)
        samples = (path / SAMPLES).absolute()
        return cls(read_json(path / SUMMARY), Hdf5Reader(samples) if samples.exists() else None, path)

    @classmethod
    def of(cls, other: RunData) -> Self:
        """Return the same result as an instance of this class."""
        return cls(other.summary, other.reader, other.folder)

    def __getstate__(self) -> dict[str, Any]:
        # Datasets in memory refer to compiled code and to users' functions, so only their numbers are pickled.
        reader = Hdf5Reader.of(self.reader) if isinstance(self.reader, Datasets) else self.reader
        return self.__dict__ | {"reader": reader, "_read": {}}

    def dataset(self, name: str) -> NDArray[Any]:
        """Return the dataset of `samples.h5` that has this name, such as "terms". The run needs no folder for this."""
        if name not in self._read:
            if name in _OF_THE_SENDS:
                self.check_has_sends()
            self._read[name] = self.reader(name) if self.reader else _empty_dataset(name)
        return self._read[name]

    @property
    def nodes(self) -> list[str]:
        """The names of the nodes: a list with one for each node, in the order that the arrays have."""
        return list(self.dataset("node_names"))

    @property
    def edges(self) -> list[str]:
        """The names of the edges: a list with one for each edge, in the order that the arrays have."""
        return list(self.dataset("edge_names"))

    @property
    def t(self) -> Floats:
        """The simulated time of each sample. Shape: (samples,)."""
        return self.dataset("t")

    @property
    def theta(self) -> Floats:
        """Each node's variable θ at each sample. Shape: (samples, nodes, components)."""
        return self.dataset("theta")

    @property
    def multipliers(self) -> Floats:
        """The multipliers λ of each node's own constraints at each sample. Shape: (samples, nodes, constraints)."""
        return self.dataset("multipliers")

    @property
    def prices(self) -> Floats:
        """Each edge's price at each sample. Shape: (samples, edges, components).

        The price is the multiplier of the edge's constraint: μ for an equality, and λ for an inequality.
        """
        return self.dataset("prices")

    @property
    def states(self) -> States:
        """The recorded states by name, each at every sample. Shape of each: (samples, agents, components).

        A rule's states have the names that it gave them. The paper's "xi", "tau" and "zeta" have one more axis, for k,
        and so has a rule's state for each neighbour. `states.agents(NAME)` names the agents, which are the nodes, the
        edges, or both. An absent agent has NaN.
        """
        return States(self)

    @property
    def objective(self) -> Floats:
        """The objective ΣF, which is the sum of the nodes' costs, at each sample. Shape: (samples,)."""
        return self.dataset("objective")

    @property
    def kkt(self) -> Floats:
        """The residuals of the Karush-Kuhn-Tucker conditions at each sample. Shape: (samples, 3).

        The columns are stationarity, feasibility and complementarity.
        """
        return self.dataset("kkt")

    @property
    def optimum(self) -> Floats:
        """The optimum θ* that the end of the run is measured against. Shape: (nodes, components).

        It is NaN for a node that is absent at the end. If `summary["reference"]` is "provisional", the optimum is not
        known, and this is only the last θ. If it is "none", all of this is NaN.
        """
        return self.dataset("optimum")

    @property
    def optima(self) -> Floats:
        """The optimum θ* at each sample. Shape: (samples, nodes, components), like `theta`.

        If the problem changes during the run, this is NaN for an absent node, and wherever θ* is not known. Otherwise
        it is `optimum` at every sample.
        """
        if self.changes:
            return self.dataset("optima")
        return np.broadcast_to(self.optimum, (len(self.t), *self.optimum.shape))

    @property
    def cost(self) -> Floats:
        """The transient cost J that each agent has run up by each sample. Shape: (samples, agents).

        This is an entry of the ledger, in which every agent has V - V(0) + J = S + P + D. The other entries are
        `storage`, `supply`, `perturbation` and `disturbance`. A rule keeps no ledger, so under a rule all five have
        the shape (samples, 0).
        """
        return self.dataset("cost")

    @property
    def storage(self) -> Floats:
        """Each agent's storage V at each sample. Shape: (samples, agents).

        V measures how far the agent's states are from their values at the optimum.
        """
        return self.dataset("storage")

    @property
    def supply(self) -> Floats:
        """The supply S that the network has given each agent by each sample. Shape: (samples, agents)."""
        return self.dataset("supply")

    @property
    def perturbation(self) -> Floats:
        """The amount P that perturbations have added to each agent by each sample. Shape: (samples, agents)."""
        return self.dataset("perturbation")

    @property
    def disturbance(self) -> Floats:
        """The disturbance D of each agent by each sample. Shape: (samples, agents).

        D is the sum of the jumps of the agent's storage at events and at revisions of the gains, and zero without them.
        """
        return self.dataset("disturbance") if self.has_events else np.zeros_like(self.cost)

    @property
    def exchanges(self) -> Floats:
        """How many exchanges of messages between neighbours there have been by each sample. Shape: (samples,)."""
        return self.dataset("exchanges")

    @property
    def numbers(self) -> Floats:
        """How many numbers have been sent over all links by each sample, lost or not. Shape: (samples,)."""
        return self.dataset("numbers")

    @property
    def gradients(self) -> Floats:
        """How many gradients of the nodes' costs have been taken by each sample. Shape: (samples,)."""
        return self.dataset("gradients")

    @property
    def sends(self) -> Floats:
        """How many packets each node has sent by each sample, on all its links. Shape: (samples, nodes).

        Lost packets count too. On a link that does not carry packets, every message counts as one.
        """
        return self.dataset("sends")

    def has(self, name: str) -> bool:
        """Whether the run has a dataset. A run that an earlier version stored lacks some."""
        return not isinstance(self.reader, Hdf5Reader) or self.reader.has(name)

    def check_has_sends(self) -> None:
        """Raise a ScenarioError unless the run has `sends`."""
        if not self.has("sends"):
            problem = "An earlier version of saddlenet stored this run, and did not count each node's packets."
            raise ScenarioError(f"{problem} Run its scenario.toml again to get `sends`.", file=self.folder)

    @property
    def has_events(self) -> bool:
        """Whether the run has samples, and has events or revisions of the gains."""
        events = self.summary["scenario"].get("events")
        epochs = self.summary.get("epochs") or ()
        return bool(events or len(epochs) > 1) and len(self.t) > 0

    @property
    def changes(self) -> bool:
        """Whether the run has samples, and its optimum may change, through events or through functions of `t`."""
        scenario = self.summary["scenario"]
        return bool(scenario.get("events") or scenario.get("varies")) and len(self.t) > 0

    def __repr__(self) -> str:
        return f"<Result: {self.summary['status']}. {self.summary['reason'].splitlines()[0]}>"
