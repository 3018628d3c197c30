"""Which worker hosts which agent. The choice changes the speed of a run and never its result."""

from __future__ import annotations

import numpy as np

from ..agents.arrays import Ints, starts
from ..scenario.errors import ScenarioError
from ..scenario.names import some
from ..scenario.problem import Problem
from ..scenario.schema import dotted

# Links without delay are exchanged at every stage, so cutting one costs far more.
_PROMPT_WEIGHT = 20


def _with_their_nodes(problem: Problem, owner: Ints) -> Ints:
    """Put each edge that has no worker yet with its first node."""
    edges, nodes = problem.edges, problem.model.nodes
    beside = np.zeros(len(edges.dim), np.int64)
    beside[edges.link_edge[::-1]] = owner[edges.link_node[::-1]]
    owner[nodes:] = np.where(owner[nodes:] < 0, beside, owner[nodes:])
    return owner


def partition(problem: Problem, workers: int) -> Ints:
    """Even shares with few links between them. There must be an agent for every worker."""
    model, edges = problem.model, problem.edges
    if workers == model.agents:
        return np.arange(workers)
    owner = np.full(model.agents, -1)
    owner[: model.nodes] = np.arange(model.nodes) * workers // model.nodes
    owner = _with_their_nodes(problem, owner)
    cut = np.count_nonzero(owner[edges.link_node] != owner[model.nodes + edges.link_edge])
    even = np.bincount(owner, minlength=workers).max() <= 1.05 * model.agents / workers + 1
    # Rings, paths and grids come in an order that is hard to beat.
    if not (even and (cut <= len(edges.link_node) / 500 or (cut <= workers and problem.links is None))):
        owner = _by_metis(problem, workers)
    for idle in np.flatnonzero(np.bincount(owner, minlength=workers) == 0):
        owner[np.flatnonzero(owner == np.bincount(owner).argmax())[-1]] = idle
    return owner


def _by_metis(problem: Problem, workers: int) -> Ints:
    import pymetis

    model, edges = problem.model, problem.edges
    node, edge = edges.link_node, model.nodes + edges.link_edge
    if not len(node) or model.agents < 3 * workers:
        return np.arange(model.agents) * workers // model.agents
    weight = np.ones(len(node), np.int64)
    if problem.links:
        weight[(problem.links.delay == 0).any(axis=0)] = _PROMPT_WEIGHT
    ends = np.concatenate([node, edge])
    order = ends.argsort(kind="stable")
    graph = pymetis.CSRAdjacency(starts(np.bincount(ends, minlength=model.agents)), np.concatenate([edge, node])[order])
    options = pymetis.Options(seed=0, ufactor=30, ncuts=4 if model.agents < 50_000 else 1)
    shares = pymetis.part_graph(workers, graph, eweights=np.tile(weight, 2)[order], recursive=True, options=options)[1]
    return np.array(shares, np.int64)


def placed(problem: Problem) -> Ints:
    """As the scenario's [placement] says, with workers in its order. An edge left out goes with its first node."""
    owner = np.full(problem.model.agents, -1)
    with problem.scenario.blamed():
        for worker, (name, agents) in enumerate(problem.scenario.tables.placement.items()):
            key = dotted("placement", name)
            if not agents:
                raise ScenarioError("This worker hosts nothing. List its agents, or remove it.", key=key)
            for agent in agents:
                place = problem.nodes.get(str(agent))
                place = problem.agents.find(agent, "agent", key) if place is None else place
                if owner[place] >= 0:
                    raise ScenarioError(f"{str(agent)!r} is placed twice. Keep one.", key=key)
                owner[place] = worker
        if homeless := [problem.nodes[node] for node in np.flatnonzero(owner[: problem.model.nodes] < 0).tolist()]:
            raise ScenarioError(
                f"No worker hosts {some(homeless)}. List every node under a worker's name.", key="placement"
            )
    return _with_their_nodes(problem, owner)
