"""What a worker keeps of its own agents, in a blind run or in case the orchestrator does not live to store the run.

The worker's run is a series of *spells*. Within a spell the same workers are lost, so the same agents are present.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...agents.component import Component
from ...agents.ledger import Ledger
from ...agents.optimum import Optimum
from ...agents.paper.intervals import since
from ...agents.record import Layout, Record
from ...numerics.arrays import NO_INTS, Floats, Ints, Mask
from ..results.atomic import drafted, make_folder
from ..results.closed_epoch import padded
from ..results.folder import SUMMARY, write_json
from .protocol import Keeping, Load

# The version of the summary that a worker writes.
FORMAT = 1
# The summary says how far θ has moved in this share of the run, at its end.
_LAST_PART = 0.1


class _Moment(NamedTuple):
    """A step, and a copy of the record there."""

    step: int
    values: Floats


@dataclass
class _Spell:
    """A time in which a worker's neighbours stayed the same."""

    lost: Mask  # marks the workers that it had lost
    gone: Mask  # marks its agents that had left
    start: _Moment
    end: _Moment | None = None  # None while the spell goes on


def _by_name(names: Sequence[str], table: Floats, lengths: Ints) -> dict[str, list[float | None]]:
    """Return each row of a table under its name, cut to its length. A number that is not finite becomes None."""
    rows = {}
    for name, row, length in zip(names, table, lengths.tolist(), strict=True):
        rows[name] = [value if np.isfinite(value) else None for value in row[:length].tolist()]
    return rows


class OwnResults:
    """The samples and the spells of one worker, from which it can write a folder of results by itself."""

    def __init__(self, load: Load, keeping: Keeping, layout: Layout, stand_ins: Mask | None = None) -> None:
        """`stand_ins` marks the agents that are present only while others are away."""
        self._load = load
        self._keeping = keeping
        self._stand_ins = np.zeros(len(keeping.names), bool) if stand_ins is None else stand_ins
        self._layout = layout
        self._outputs = load.part.model.outputs(keeping.epigraphs)
        self._curves: list[dict[str, Floats]] = []  # the times and the outputs of each batch of samples
        self._spells: list[_Spell] = []
        self._diverged = False

    # Following the run.

    def sample(self, steps: Sequence[int], records: Floats) -> None:
        """Keep the outputs of the records at some steps."""
        if len(steps):
            self._curves.append(self._outputs_at(steps, records))

    def open(self, step: int, record: Floats, apart: Mask, gone: Mask) -> None:
        """Begin a spell. `apart` marks the workers that are lost in it, and `gone` the agents that have left."""
        if not self._spells:
            self.sample([step], record[None])
        self._spells.append(_Spell(apart, gone, _Moment(step, record.copy())))

    def close(self, step: int, record: Floats) -> None:
        """End the present spell, if one has begun."""
        if self._spells:
            self._spells[-1].end = _Moment(step, record.copy())

    def end(self, diverged: bool) -> None:
        """Note whether a fault has ended the run."""
        self._diverged = diverged

    @property
    def ended(self) -> bool:
        """Whether the latest spell has been closed, so that the results can be written."""
        return bool(self._spells) and self._spells[-1].end is not None

    # Working out the results.

    @property
    def _last(self) -> _Moment:
        last = self._spells[-1].end
        assert last is not None
        return last

    def _time(self, step: int) -> float:
        run = self._keeping
        time = step * run.length
        if step == run.steps:
            time -= run.length - run.last_length
        return time

    def _outputs_at(self, steps: Sequence[int], records: Floats) -> dict[str, Floats]:
        """Return the times of some steps under "t", and each output of the records at those steps under its name."""
        stack = Record(self._layout, records)
        outputs = {name: padded(output.read(stack), output.lengths) for name, output in self._outputs.items()}
        return {"t": np.array([self._time(step) for step in steps])} | outputs

    def _ledger_of(self, spell: _Spell, model: Component, optimum: Optimum) -> Ledger:
        """Return the ledger of one spell by itself."""
        assert spell.end is not None
        opening = Record(self._layout, spell.start.values)
        began = self._time(spell.start.step)
        record = since(opening, began, Record(self._layout, spell.end.values), NO_INTS)
        return model.ledger(record, self._time(spell.end.step) - began, optimum, opening)

    def _total(self, by_spell: list[Floats]) -> Any:
        """Add up an amount for each agent over the spells. An agent adds nothing to its books while it is away."""
        return sum(np.where(spell.gone, 0.0, amount) for spell, amount in zip(self._spells, by_spell, strict=True))

    def _ledger(self, model: Component) -> dict[str, dict[str, float | None]]:
        """Return the entries of each agent's ledger over the whole run, by the agent's name.

        The optimum is not known here, so the agents' own last values stand in for it.
        """
        optimum = Optimum.reached(Record(self._layout, self._last.values))
        ledgers = [self._ledger_of(spell, model, optimum) for spell in self._spells]
        books: dict[str, Any] = {
            "cost": self._total([ledger.cost() for ledger in ledgers]),
            "supply": self._total([ledger.supply() for ledger in ledgers]),
            "perturbation": self._total([ledger.perturbation() for ledger in ledgers]),
            "initial_storage": ledgers[0].initial_storage(),
            "final_storage": ledgers[-1].storage(),
        }
        change_within_spells = self._total([ledger.storage() - ledger.initial_storage() for ledger in ledgers])
        # The rest of the change in the storage is what the losses and the returns did.
        books["disturbance"] = books["final_storage"] - books["initial_storage"] - change_within_spells
        books["residual"] = change_within_spells + books["cost"] - books["supply"] - books["perturbation"]
        names = self._keeping.names
        rows = _by_name(names, np.column_stack(list(books.values())), np.full(len(names), len(books)))
        return {name: dict(zip(books, row, strict=True)) for name, row in rows.items()}

    @property
    def status(self) -> str:
        if self._diverged:
            return "diverged"
        return "finished" if self._last.step == self._keeping.steps else "interrupted"

    def _final_outputs(self) -> dict[str, dict[str, list[float | None]]]:
        """Return the last value of each output, by the names of the nodes, or for the prices by those of the edges."""
        names = self._keeping.names
        nodes = self._load.part.model.nodes
        final = self._outputs_at([self._last.step], self._last.values[None])
        outputs = {}
        for name, output in self._outputs.items():
            holders = names[nodes:] if name == "prices" else names[:nodes]
            outputs[name] = _by_name(holders, final[name][0], output.lengths)
        return outputs

    def _objective(self) -> float | None:
        """Return the sum of the costs of the nodes that are present at the end, or None if that is not finite."""
        costs = Record(self._layout, self._last.values)["objective"]
        total = float(costs[~self._spells[-1].gone[: len(costs)]].sum())
        return total if np.isfinite(total) else None

    def _theta_change(self) -> float:
        """Return the most by which any component of θ has differed from its last value, in the last part of the run."""
        last = self._outputs_at([self._last.step], self._last.values[None])
        times, theta = (np.concatenate([curves[name] for curves in self._curves]) for name in ("t", "theta"))
        # The last sample before that part counts too, so that there is one to compare with.
        first = max(int(times.searchsorted((1 - _LAST_PART) * last["t"][0], "right")) - 1, 0)
        return float(np.nan_to_num(np.abs(theta[first:] - last["theta"])).max(initial=0.0))

    def _losses(self) -> list[dict[str, Any]]:
        """Return, for each spell, the time at which it began and the names of the workers that were lost in it."""
        losses = []
        for spell in self._spells:
            workers = [self._keeping.workers[worker] for worker in np.flatnonzero(spell.lost).tolist()]
            losses.append({"from": self._time(spell.start.step), "workers": workers})
        return losses

    def summary(self) -> dict[str, Any]:
        """Return the contents of the worker's own summary. The run must have `ended`."""
        model = self._load.part.model
        absent = np.flatnonzero(self._spells[-1].gone & ~self._stand_ins)
        return {
            "format": FORMAT,
            "run": self._load.run,
            "worker": self._keeping.workers[self._load.worker],
            "status": self.status,
            "time": self._time(self._last.step),
            **self._final_outputs(),
            "objective": self._objective(),
            "theta_change": self._theta_change(),
            "absent": [self._keeping.names[agent] for agent in absent.tolist()],
            "lost": self._losses(),
            "ledger": self._ledger(model) if model.keeps_ledger else None,
        }

    def write(self, folder: Path) -> None:
        """Write the samples and the summary into a folder. The run must have `ended`."""
        make_folder(folder)
        names = self._keeping.names
        nodes = self._load.part.model.nodes
        arrays: dict[str, Any] = {
            name: np.concatenate([curves[name] for curves in self._curves]) for name in self._curves[0]
        }
        arrays["node_names"] = np.array(names[:nodes], str)
        arrays["edge_names"] = np.array(names[nodes:], str)
        with drafted(folder / "samples.npz") as draft, draft.open("wb") as file:
            np.savez(file, **arrays)
        with np.errstate(all="ignore"):
            write_json(folder / SUMMARY, self.summary())
