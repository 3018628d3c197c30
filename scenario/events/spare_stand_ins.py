"""Prepares a family's stand-ins for a run in which any worker may be lost.

A *stand-in* is a node that is present only while a group is away, such as the angle across a branch that is out. For
an event, one stand-in is enough. But if a worker is lost, the stand-in could be lost with it, so every worker that
would need the stand-in gets a copy. The couplings hear the sum of the copies, so any that are left can do the job.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...numerics.arrays import starts
from ..document.schema import CouplingTable, NetworkTable
from ..families.family import Family, Solution


@dataclass(frozen=True)
class Spare:
    """An agent that the scenario does not state, and that was added so that a run can survive the loss of a worker."""

    worker: int
    stands_in_for: str | None  # for a node, the name of the group that it stands in for; for a coupling, None


def _copy_name(name: str, number: int) -> str:
    """Return the name of a copy, counted from 0. The copies of `a` are called a, a.2, a.3 and so on."""
    return f"{name}.{number + 1}" if number else name


def _node_names(family: Family) -> list[str]:
    return [str(name) for name in family.tables.network.nodes or ()]


def _terms(table: CouplingTable) -> dict[str, Any]:
    return table.terms if isinstance(table.terms, dict) else {}


def _with_every_coupling_placed(
    couplings: Mapping[str, CouplingTable], hosts: Mapping[str, int]
) -> tuple[dict[str, CouplingTable], dict[str, Spare]]:
    """Return the couplings with a copy on every worker for each coupling that has no host, and those copies as spares.

    A coupling of stand-ins alone has no host, since it constrains nothing while all the groups are present.
    """
    workers = range(max(hosts.values()) + 1)
    placed: dict[str, CouplingTable] = {}
    spares: dict[str, Spare] = {}
    for name, table in couplings.items():
        if name in hosts:
            placed[name] = table
            continue
        for worker in workers:
            placed[_copy_name(name, worker)] = table
            spares[_copy_name(name, worker)] = Spare(worker, None)
    return placed, spares


def _hosts_needed(family: Family, hosts: Mapping[str, int]) -> dict[str, set[int]]:
    """Return, for each group with a stand-in, the workers whose loss takes the group away."""
    needed = {group: {hosts[group]} for group in family.stand_ins}
    for leader, members in family.groups.items():
        for member in members:
            if member in needed and leader in hosts:
                needed[member].add(hosts[leader])
    return needed


def _answer_for(family: Family, nodes: list[str]) -> Callable[[Solution], dict[str, Any]]:
    """Return the family's `answer` for a solution that has these nodes in the place of the family's own."""
    dim = {name: family.tables.node[name].dim or 1 for name in _node_names(family)}
    # A copy that the family does not know has the size of any stand-in.
    size_of_a_copy = max((dim[name] for name in family.stand_ins.values()), default=1)
    first_column = starts(np.array([dim.get(name, size_of_a_copy) for name in nodes]))
    columns = {name: np.arange(first_column[place], first_column[place + 1]) for place, name in enumerate(nodes)}
    # A stand-in that has no copy gets the index -1, which finds the NaN that is appended below.
    own = np.concatenate([columns.get(name, np.full(size, -1)) for name, size in dim.items()])

    def answer(solution: Solution) -> dict[str, Any]:
        theta = np.append(solution.theta, np.nan)[own]
        pressure = np.append(solution.pressure, np.nan)[own]
        return family.answer(replace(solution, theta=theta, pressure=pressure))

    return answer


def _with_copies_in_terms(table: CouplingTable, copies: Mapping[str, list[str]]) -> CouplingTable:
    """Return a coupling in which each stand-in's term is replaced by the same term for each of its `copies`."""
    if copies.keys().isdisjoint(_terms(table)):
        return table
    terms = {copy: weight for node, weight in _terms(table).items() for copy in copies.get(node, [node])}
    return table.model_copy(update={"terms": terms})


def with_spare_stand_ins(family: Family, hosts: Mapping[str, int]) -> tuple[Family, dict[str, Spare]]:
    """Return the family with copies in the place of its stand-ins, and the agents that it has beyond those of `hosts`.

    `hosts` gives the worker of each agent that the family has without any stand-in.
    """
    couplings, spares = _with_every_coupling_placed(family.tables.coupling, hosts)
    # For each node, these are the workers of the couplings that hear it.
    heard_by: dict[str, set[int]] = defaultdict(set)
    for name, table in couplings.items():
        for node in _terms(table):
            heard_by[node].add(hosts[name] if name in hosts else spares[name].worker)

    needed = _hosts_needed(family, hosts)
    node_tables = dict(family.tables.node)
    copies: dict[str, list[str]] = {}
    for group, stand_in in family.stand_ins.items():
        # A worker needs no copy if the group can go only when that worker itself is lost.
        workers = [worker for worker in sorted(heard_by[stand_in]) if needed[group] != {worker}]
        copies[stand_in] = [_copy_name(stand_in, number) for number in range(len(workers))]
        table_of_copies = node_tables.pop(stand_in).model_copy(update={"start": 0.0})
        for name, worker in zip(copies[stand_in], workers, strict=True):
            node_tables[name] = table_of_copies
            spares[name] = Spare(worker, group)

    couplings = {name: _with_copies_in_terms(table, copies) for name, table in couplings.items()}
    nodes = [copy for name in _node_names(family) for copy in copies.get(name, [name])]
    network = NetworkTable.model_construct(nodes=list(nodes))
    document = family.tables.model_copy(update={"network": network, "node": node_tables, "coupling": couplings})
    return replace(family, tables=document, answer=_answer_for(family, nodes), stand_ins={}), spares
