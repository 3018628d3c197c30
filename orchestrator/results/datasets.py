"""What users get from a run: the result file's curves over time and tables by agent, joined over its epochs.

Each epoch knows only the agents that are present in it, and counts its books and its work from zero. Here the absent
agents are filled in, and the totals of the earlier epochs are added.

At the time of an event there is one sample, from just after it. An absent agent holds no storage, and adds nothing to
its books. The jumps of an agent's storage at events add up to its *disturbance*.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...agents.paper.ledger import TERMS
from ...numerics.arrays import Floats, Ints, Mask, owners, spans
from ..planning.plan import Plan
from .closed_epoch import BOOKS, Chunk, ClosedEpoch, padded
from .limits import FinalLimits
from .sends import Sends, sending_lanes
from .shown import Shown
from .states import THETA, RecordedStates, dataset_of
from .work import WORK

_OF_THE_BACKBONE = ("backbone_names", "backbone_position", "backbone_links")
# The datasets that have no axis of time.
FIXED = (
    "node_names",
    "edge_names",
    "link_node",
    "link_edge",
    "position",
    "optimum",
    "terms",
    "term_names",
    "link_supply",
    "send_period",
    "trigger_lag",
    "bounds",
    "limits",
    *_OF_THE_BACKBONE,
)
# The entries of the books that add up from one epoch to the next.
_SUMMED = ("cost", "supply", "perturbation")


def _in_whole_network(
    base: Floats, present: Ints | slice, curve: Callable[[], Floats], add_to_base: bool = False
) -> Floats:
    """Return the samples of a `curve` of the agents that are `present` as samples of the whole network.

    `base` has a value for every agent, and the absent agents show that value at every sample. With `add_to_base`, the
    present agents show their own values added to it.
    """
    values = curve()
    whole = np.repeat(base[None], len(values), axis=0)
    # The rows of the present agents may be narrower than those of the whole network.
    place = (slice(None), present, *map(slice, values.shape[2:]))
    whole[place] = whole[place] + values if add_to_base else values
    return whole


def _with_rows(table: Floats, agents: Ints, rows: Floats) -> Floats:
    """Return a copy of a table of the whole network, with new rows for some agents."""
    return np.asarray(_in_whole_network(table, agents, lambda: rows[None])[0])


def _added_to(earlier: Floats, curve: Callable[[], Floats]) -> Floats:
    return earlier + curve()


def _first_samples(curve: Callable[[], Floats], count: int) -> Floats:
    return curve()[:count]


class Datasets:
    """The datasets of one run. Calling this with the name of a dataset works that dataset out from the samples."""

    def __init__(self, plan: Plan, epochs: Sequence[ClosedEpoch]) -> None:
        """`plan` is that of the whole network."""
        self.plan = plan
        self.epochs = epochs
        self.last = epochs[-1]
        self.has_ledger = self.last.has_ledger
        self.shown = self.last.shown if self.last.plan is plan else Shown(plan)
        self.has_events = plan.timeline.changes or len(epochs) > 1  # A revision of the gains counts as an event.
        self.changes = plan.timeline.changes or plan.problem.varies  # whether the optimum may move
        # This is the number of samples. The last sample of each epoch but the last gives way to the next one's first.
        self.count = sum(each.samples.count for each in epochs) - len(epochs) + 1

    def agents(self, epoch: ClosedEpoch) -> tuple[Ints, Ints, Ints]:
        """Return the whole network's numbers for the agents of an epoch, for its nodes, and for its edges.

        The edges are numbered from zero, apart from the nodes.
        """
        present = epoch.plan.problem.present
        if present is None:
            present = np.arange(self.plan.model.agents)
        nodes = epoch.plan.model.nodes
        return present, present[:nodes], present[nodes:] - self.plan.model.nodes

    def _for_all_agents(self, epoch: ClosedEpoch, values: Floats) -> Floats:
        """Return the values of an epoch's agents as values of the whole network, with zero for the absent agents."""
        if epoch.plan.problem.present is None:
            return values
        whole = np.zeros(self.plan.model.agents)
        whole[epoch.plan.problem.present] = values
        return whole

    def _entry(self, epoch: ClosedEpoch, name: str) -> Floats:
        """Return one entry of an epoch's books, for every agent of the whole network."""
        return self._for_all_agents(epoch, epoch.books[name])

    def jumps(self) -> Iterator[Floats]:
        """Yield, for each epoch, how much each agent's storage jumped at its start."""
        yield np.zeros(self.plan.model.agents)
        for earlier, later in pairwise(self.epochs):
            yield self._entry(later, "initial_storage") - self._entry(earlier, "storage")

    @cached_property
    def books(self) -> dict[str, Floats]:
        """The entries of each agent's ledger over the whole run, by name."""
        books: dict[str, Floats] = {}
        for name in _SUMMED:
            books[name] = reduce(np.add, (self._entry(epoch, name) for epoch in self.epochs))
        books["initial_storage"] = self._entry(self.epochs[0], "initial_storage")
        books["storage"] = self._entry(self.last, "storage")
        books["disturbance"] = reduce(np.add, self.jumps())
        return books

    @cached_property
    def terms(self) -> dict[str, Floats]:
        """Each agent's cost J over the whole run, split into its named terms."""
        terms: dict[str, Floats] = {}
        for epoch in self.epochs:
            for term, values in epoch.ledger.terms().items():
                in_this_epoch = self._for_all_agents(epoch, values)
                terms[term] = terms[term] + in_this_epoch if term in terms else in_this_epoch
        return terms

    @cached_property
    def link_supply(self) -> Floats:
        """What the links of each edge supplied over the whole run."""
        whole = np.zeros((*self.last.link_supply.shape[:-1], len(self.plan.model.edge_dim)))
        for epoch in self.epochs:
            _, _, edges = self.agents(epoch)
            whole[..., edges] += epoch.link_supply
        return whole

    def _never_present(self) -> dict[str, Floats]:
        """Return the tables that agents show until they are first present: θ at its start, zeros, and no θ*."""
        theta = padded(self.shown.theta(self.plan.model.start), self.shown.dim)
        zeros = {name: padded(np.zeros(lengths.sum()), lengths) for name, lengths in self.lengths.items()}
        return zeros | {"theta": theta, "optima": theta * np.nan}

    def frozen(self) -> Iterator[dict[str, Floats]]:
        """Yield the tables that the absent agents show in each epoch, and then those that all agents show at the end.

        An absent node shows the θ and the multipliers with which it left. An absent edge shows a price of zero.
        """
        tables = self._never_present()
        for epoch in self.epochs:
            yield tables
            _, nodes, edges = self.agents(epoch)
            tables = dict(tables)
            for name in ("theta", "multipliers"):
                tables[name] = _with_rows(tables[name], nodes, epoch.table(name, epoch.final))
            if epoch is self.last:
                tables["prices"] = _with_rows(tables["prices"], edges, epoch.table("prices", epoch.final))
        yield tables

    @cached_property
    def lengths(self) -> dict[str, Ints]:
        """How many numbers each node has of "theta" and of "multipliers", and each edge of "prices"."""
        return {name: output.lengths for name, output in self.shown.outputs.items()}

    def final(self) -> dict[str, Floats]:
        """Return θ, the multipliers and the prices at the end of the run, each flat, with one agent after another."""
        if self.last.plan.problem.present is None:
            return {name: output.read(self.last.final) for name, output in self.last.shown.outputs.items()}
        *_, tables = self.frozen()
        return {
            name: tables[name][owners(lengths), spans(0 * lengths, lengths)] for name, lengths in self.lengths.items()
        }

    @cached_property
    def states(self) -> RecordedStates:
        return RecordedStates(self.plan, self.count)

    @cached_property
    def _sending_lanes(self) -> Mask:
        return sending_lanes(self.plan)

    def _sends(self, epoch: ClosedEpoch) -> Sends:
        """Return the counter of the packets that the nodes of an epoch send."""
        sending = self._sending_lanes
        if epoch.plan.problem.present is not None:
            present = np.zeros(self.plan.model.agents, bool)
            present[epoch.plan.problem.present] = True
            sending = sending[self.plan.network.lanes_within(present)]
        return Sends(epoch.plan, sending)

    @cached_property
    def _timing_of_the_sends(self) -> dict[str, Floats]:
        """Each node's shortest "send_period" and longest "trigger_lag" in any epoch."""
        periods, lags = np.full((2, self.plan.model.nodes), np.nan)
        for epoch in self.epochs:
            _, nodes, _ = self.agents(epoch)
            sends = self._sends(epoch)
            periods[nodes] = np.fmin(periods[nodes], sends.periods())
            lags[nodes] = np.fmax(lags[nodes], sends.trigger_lags())
        return {"send_period": periods, "trigger_lag": lags}

    def _chunks_of(self, epoch: ClosedEpoch, sends: Sends) -> Iterator[Chunk]:
        """Yield an epoch's own curves, together with the recorded states, which already cover the whole network."""
        stored = [name for name in self.states.over_time if name != THETA]
        for elapsed, record, star in epoch.stacks():
            states = {dataset_of(name): partial(self.states.read, name, epoch.plan, record) for name in stored}
            yield epoch.chunk(elapsed, record, star) | states | {"sends": partial(sends, elapsed, record)}

    def chunks(self) -> Iterator[Chunk]:
        """Yield the curves of the whole run, some samples at a time."""
        chunks = self._chunks_across_events() if self.has_events else self._chunks_of(self.last, self._sends(self.last))
        for chunk in chunks:
            if not self.changes:
                del chunk["optima"]
            yield chunk

    def _chunks_across_events(self) -> Iterator[Chunk]:
        agents_with_books = self.plan.model.agents if self.has_ledger else 0
        earlier_books = dict.fromkeys(BOOKS, np.zeros(agents_with_books))
        earlier_work = dict.fromkeys(WORK, np.zeros(1))
        earlier_sends = np.zeros(self.plan.model.nodes)
        disturbance = np.zeros(agents_with_books)
        jumps = self.jumps()
        for epoch, absent in zip(self.epochs, self.frozen(), strict=False):
            if self.has_ledger:
                disturbance = disturbance + next(jumps)
            agents = self.agents(epoch)
            _, nodes, _ = agents
            sends = self._sends(epoch)
            # The sample from just before an event is left out.
            wanted = epoch.samples.count if epoch is self.last else epoch.samples.count - 1
            for own in self._chunks_of(epoch, sends):
                count = len(own["t"]())
                whole = self._whole_chunk(own, agents, absent, earlier_books, earlier_work)
                whole["disturbance"] = partial(np.tile, disturbance, (count, 1))
                whole["sends"] = partial(_in_whole_network, earlier_sends, nodes, own["sends"], add_to_base=True)
                if wanted > 0:
                    yield {name: partial(_first_samples, curve, wanted) for name, curve in whole.items()}
                wanted -= count
            if self.has_ledger:
                for name in _SUMMED:
                    earlier_books[name] = earlier_books[name] + self._entry(epoch, name)
            earlier_work = {name: earlier_work[name] + epoch.spent[name] for name in WORK}
            (in_this_epoch,) = sends(np.array([epoch.elapsed]), epoch.plan.record(epoch.final.values[None]))
            earlier_sends = _with_rows(earlier_sends, nodes, earlier_sends[nodes] + in_this_epoch)

    def _whole_chunk(
        self,
        own: Chunk,
        agents: tuple[Ints, Ints, Ints],
        absent: Mapping[str, Floats],
        earlier_books: Mapping[str, Floats],
        earlier_work: Mapping[str, Floats],
    ) -> Chunk:
        """Return an epoch's `own` chunk with the `absent` agents filled in, and the earlier epochs' totals added.

        `agents` is what the method of that name gives for the epoch.
        """
        present, nodes, edges = agents
        whole = dict(own)
        for name, table in absent.items():
            holders = edges if name == "prices" else nodes
            whole[name] = partial(_in_whole_network, table, holders, own[name])
        if self.has_ledger:
            for name in BOOKS:
                whole[name] = partial(_in_whole_network, earlier_books[name], present, own[name], add_to_base=True)
        for name in WORK:
            whole[name] = partial(_added_to, earlier_work[name], own[name])
        return whole

    def _position(self) -> Floats:
        position = self.plan.problem.topology.position
        return position if np.isfinite(position).any() else np.zeros((0, 2))

    def _backbone(self, name: str) -> Any:
        """Return a dataset of the physical network of a congestion problem. Any other problem has none."""
        problem = self.plan.problem
        backbone = problem.family.backbone if problem.family else None
        if name == "backbone_names":
            return np.array(backbone.names if backbone else [], object)
        if name == "backbone_position":
            return backbone.position if backbone else np.zeros((0, 2))
        links = backbone.links if backbone else {}
        rows = [(problem.edges.names.get(link), *ends) for link, ends in links.items()]
        return np.array(rows, np.int64).reshape(-1, 3)

    @cached_property
    def _final_limits(self) -> FinalLimits:
        return FinalLimits(self.last)

    def _last_optimum(self) -> Floats:
        """Return θ* of the last epoch, with a row for each node. The rows of the absent nodes are NaN."""
        last = self.last
        _, nodes, _ = self.agents(last)
        rows = padded(last.shown.theta(last.reference.theta[None]), last.shown.dim)[0]
        return _with_rows(self._never_present()["optima"], nodes, rows)

    def _table_of_terms(self) -> Floats:
        if not self.has_ledger:
            return np.zeros((0, len(TERMS)))
        return np.stack(list(self.terms.values()), axis=-1)

    def __call__(self, name: str) -> NDArray[Any]:
        problem = self.plan.problem
        fixed: dict[str, Callable[[], Any]] = {
            "node_names": lambda: np.array(list(problem.nodes), object),
            "edge_names": lambda: np.array(list(problem.edges.names), object),
            "link_node": lambda: problem.edges.link_node,
            "link_edge": lambda: problem.edges.link_edge,
            "position": self._position,
            "optimum": self._last_optimum,
            "terms": self._table_of_terms,
            "term_names": lambda: np.array(TERMS, object),
            "link_supply": lambda: self.link_supply,
            "send_period": lambda: self._timing_of_the_sends["send_period"],
            "trigger_lag": lambda: self._timing_of_the_sends["trigger_lag"],
            "bounds": lambda: self._final_limits.bounds(self.agents(self.last)[1], self.shown.dim),
            "limits": lambda: self._final_limits.limits(self.agents(self.last)[2]),
        }
        fixed |= {each: partial(self._backbone, each) for each in _OF_THE_BACKBONE}
        with np.errstate(all="ignore"):
            if name in fixed:
                return np.asarray(fixed[name]())
            return np.concatenate([chunk[name]() for chunk in self.chunks()])
