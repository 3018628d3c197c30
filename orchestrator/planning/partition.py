"""Which worker hosts which agent. The choice changes the speed of a run and never its result."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...numerics.arrays import NO_INTS, Ints, components, owners, starts
from ...scenario.building.problem import Problem
from ...scenario.combinations import Feature, refusal
from ...scenario.document.schema import dotted
from ...scenario.errors import ScenarioError
from ...scenario.names import Names, some
from ...scenario.notes import Kind, Note
from ..options import MAX_WORKERS, Options
from .plan import Plan
from .spares import hosts_of

# The agents' own order is kept if no worker then gets more than this many times its share, plus one agent, and if no
# more than one in so many links is cut.
_MOST_IMBALANCE = 1.05
_LINKS_FOR_EACH_CUT = 500
# With fewer agents than this for each worker, the graph is not looked at.
_FEWEST_AGENTS_TO_PARTITION = 3
# Links without delay are exchanged at every stage, so cutting one costs this many times as much as cutting another.
_PROMPT_WEIGHT = 20
# METIS may make a share larger than the mean by this many thousandths. It takes the best of several tries, unless the
# network has so many agents or more.
_METIS_IMBALANCE = 30
_METIS_TRIES = 4
_AGENTS_FOR_ONE_TRY = 50_000

# A run that needs other processes has this many workers, unless it is told otherwise.
_USUAL_WORKERS = 2
# A worker is described by the names of this many of its agents.
_NAMED_AGENTS = 3


# Dividing the agents automatically. In all that follows, `owner` gives the worker of each agent, nodes first.


def partition(problem: Problem, workers: int) -> Ints:
    """Return the worker of each agent, such that the workers have even shares with few links between them.

    There must be at least as many agents as workers.
    """
    if workers == problem.model.agents:
        return np.arange(workers)
    # Rings, paths and grids come in an order that is hard to beat, so that order is tried first.
    owner = _in_given_order(problem, workers)
    if not _is_good_enough(problem, owner, workers):
        owner = _by_the_graph(problem, workers)
    # A worker that is left with no agent takes the last one of the worker that has most.
    for idle in np.flatnonzero(np.bincount(owner, minlength=workers) == 0):
        busiest = np.bincount(owner).argmax()
        owner[np.flatnonzero(owner == busiest)[-1]] = idle
    return owner


def _place_remaining_edges(problem: Problem, owner: Ints) -> None:
    """Give each edge whose entry in `owner` is still -1 the worker of its first node."""
    edges = problem.edges
    nodes = problem.model.nodes
    of_first_node = np.zeros(len(edges.dim), np.int64)
    # The last assignment to an edge stands, so the links are taken in reverse.
    of_first_node[edges.link_edge[::-1]] = owner[edges.link_node[::-1]]
    owner[nodes:] = np.where(owner[nodes:] < 0, of_first_node, owner[nodes:])


def _in_given_order(problem: Problem, workers: int) -> Ints:
    """Return the owners that give each worker an equal run of consecutive nodes, and each edge to its first node's."""
    model = problem.model
    owner = np.full(model.agents, -1)
    owner[: model.nodes] = np.arange(model.nodes) * workers // model.nodes
    _place_remaining_edges(problem, owner)
    return owner


def _is_good_enough(problem: Problem, owner: Ints, workers: int) -> bool:
    """Whether some owners give the workers even shares, and cut few links."""
    model = problem.model
    edges = problem.edges
    largest_share = np.bincount(owner, minlength=workers).max()
    if largest_share > _MOST_IMBALANCE * model.agents / workers + 1:
        return False
    cut = int(np.count_nonzero(owner[edges.link_node] != owner[model.nodes + edges.link_edge]))
    # One cut for each worker, as on a ring, is enough only on ideal links. Otherwise it matters which links are cut.
    return cut <= len(edges.link_node) / _LINKS_FOR_EACH_CUT or (cut <= workers and problem.links is None)


def _by_the_graph(problem: Problem, workers: int) -> Ints:
    """Return the owners from a partition of the graph whose vertices are the agents, and whose edges are the links."""
    model = problem.model
    node = problem.edges.link_node
    edge = model.nodes + problem.edges.link_edge
    if not len(node) or model.agents < _FEWEST_AGENTS_TO_PARTITION * workers:
        return np.arange(model.agents) * workers // model.agents
    weight = np.ones(len(node), np.int64)
    if problem.links:
        weight[(problem.links.delay == 0).any(axis=0)] = _PROMPT_WEIGHT

    # Each link is listed at both of its ends. The neighbours of agent k begin at `first[k]`.
    ends = np.concatenate([node, edge])
    order = ends.argsort(kind="stable")
    first = starts(np.bincount(ends, minlength=model.agents))
    neighbours = np.concatenate([edge, node])[order]
    try:
        import pymetis
    except ImportError:  # It has no wheel for Windows, or for Linux on ARM.
        return _without_metis(problem, first, neighbours, workers)
    graph = pymetis.CSRAdjacency(first, neighbours)
    tries = _METIS_TRIES if model.agents < _AGENTS_FOR_ONE_TRY else 1
    options = pymetis.Options(seed=0, ufactor=_METIS_IMBALANCE, ncuts=tries)
    shares = pymetis.part_graph(workers, graph, eweights=np.tile(weight, 2)[order], recursive=True, options=options)[1]
    return np.array(shares, np.int64)


def _without_metis(problem: Problem, first: Ints, neighbours: Ints, workers: int) -> Ints:
    """Return the owners that cut into equal runs an order which keeps neighbours near each other.

    The order spreads from a far end of each connected part of the graph, where its fronts are shortest. A first search
    finds that end. Each edge is put beside one of its nodes.
    """
    agents = len(first) - 1
    part = components(owners(np.diff(first)), neighbours, agents)
    first_of_each_part = np.unique(part, return_index=True)[1]
    furthest_first = _breadth_first(first, neighbours, first_of_each_part)[::-1]
    far_ends = furthest_first[np.unique(part[furthest_first], return_index=True)[1]]
    order = _breadth_first(first, neighbours, far_ends)

    part_after_part = order[part[order].argsort(kind="stable")]
    place = part_after_part.argsort()
    place[problem.model.nodes + problem.edges.link_edge] = place[problem.edges.link_node]
    rank = place.argsort(kind="stable").argsort()
    return np.asarray(rank * workers // agents, np.int64)


def _breadth_first(first: Ints, neighbours: Ints, sources: Ints) -> Ints:
    """Return the agents in the order of their distance from the sources, which are one in each connected part."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import breadth_first_order

    # One more vertex leads to all the sources, so that one search covers every part.
    root = len(first) - 1
    ends = np.append(neighbours, sources)
    graph = csr_matrix((np.ones(len(ends)), ends, np.append(first, len(ends))), (root + 1, root + 1))
    return np.asarray(breadth_first_order(graph, root, return_predecessors=False)[1:], np.int64)


# Keeping each connected part of a plant on one worker, which a free-running run needs.


def _cut_physical_edges(problem: Problem, owner: Ints) -> Ints:
    """Return the physical edges whose two nodes are on different workers."""
    if not (problem.plant and problem.plant.rule.width):
        return NO_INTS
    workers = owner[problem.plant.link_node].reshape(-1, 2)
    return np.flatnonzero(workers[:, 0] != workers[:, 1])


def _with_the_plant_unsplit(problem: Problem, owner: Ints) -> Ints:
    """Return owners that deal out whole parts of the plant, or the given ones if there are too few such parts."""
    if not (problem.plant and len(_cut_physical_edges(problem, owner))):
        return owner
    nodes = problem.model.nodes
    source, sink = problem.plant.link_node.reshape(-1, 2).T
    _, part, sizes = np.unique(components(source, sink, nodes), return_inverse=True, return_counts=True)
    shares = np.zeros(owner.max() + 1, np.int64)
    if len(sizes) < len(shares):
        return owner
    worker_of_part = np.zeros(len(sizes), np.int64)
    # The largest parts are dealt first, each to the worker that has fewest nodes so far.
    for each in np.argsort(-sizes, kind="stable").tolist():
        worker_of_part[each] = shares.argmin()
        shares[worker_of_part[each]] += sizes[each]
    unsplit = np.full(len(owner), -1)
    unsplit[:nodes] = worker_of_part[part]
    _place_remaining_edges(problem, unsplit)
    return unsplit


def _check_the_plant_is_unsplit(problem: Problem, owner: Ints) -> None:
    cut = _cut_physical_edges(problem, owner)
    if problem.stated_plant and len(cut):
        name = problem.stated_plant.edge_names[int(cut[0])]
        raise refusal(Feature.SPLIT_PLANT, Feature.SPEED, "speed", name)


# Following the scenario's own placement.


def placed(problem: Problem) -> Ints:
    """Return the worker of each agent as the scenario's [placement] says, with the workers numbered in its order.

    An edge that is not listed goes with its first node. Raise unless every node is listed exactly once.
    """
    if problem.spares:
        return hosts_of(problem)
    owner = np.full(problem.model.agents, -1)
    with problem.scenario.blamed():
        for worker, (name, agents) in enumerate(problem.tables.placement.items()):
            key = dotted("placement", name)
            if not agents:
                raise ScenarioError("This worker hosts nothing. List its agents, or remove it.", key=key)
            for agent in agents:
                number = problem.nodes.get(str(agent))
                if number is None:
                    number = problem.agents.find(agent, "agent", key)
                if owner[number] >= 0:
                    raise ScenarioError(f"{str(agent)!r} is placed twice. Keep one.", key=key)
                owner[number] = worker
        unplaced = [problem.nodes[node] for node in np.flatnonzero(owner[: problem.model.nodes] < 0).tolist()]
        if unplaced:
            raise ScenarioError(
                f"No worker hosts {some(unplaced)}. List every node under a worker's name.", key="placement"
            )
    _place_remaining_edges(problem, owner)
    return owner


# The workers of a run.


@dataclass
class WorkerInfo:
    """What messages say of one worker. Its host and its process are filled in once it has started."""

    name: str
    agents: str  # the names of some of its agents
    host: str = ""
    pid: int = 0

    def __str__(self) -> str:
        where = f"pid {self.pid} on {self.host}, " if self.pid else ""
        return f"worker {self.name} ({where}hosting {self.agents})"


def _count_workers(problem: Problem, options: Options, notes: list[Note]) -> int:
    """Return how many workers the options ask for, but no more than there are agents. Raise if that is too many."""
    agents = problem.model.agents
    if options.workers is None:
        return 1 if options.carrier == "local" else min(_USUAL_WORKERS, agents)
    count = agents if options.workers == "each" else int(options.workers)
    if count > agents:
        notes.append(Note(Kind.IGNORED, f"there are only {agents} agents, so only {agents} workers are used"))
    if min(count, agents) > MAX_WORKERS:
        remedy = "Give a number, such as --workers 8: a worker hosts any number of agents, and the result is the same."
        raise ScenarioError(f"That makes {count:,} processes, and the limit is {MAX_WORKERS}. {remedy}", key="workers")
    return min(count, agents)


def _some_agents_of(worker: int, problem: Problem, owner: Ints | None) -> str:
    """Return the names of the first few agents of a worker, for messages."""
    if owner is None:
        return some(problem.agents, _NAMED_AGENTS)
    hosted = np.flatnonzero(owner == worker)
    names = Names(len(hosted), lambda place: problem.agents[int(hosted[place])])
    return some(names, _NAMED_AGENTS)


def assign_workers(plan: Plan, options: Options) -> tuple[Ints | None, list[WorkerInfo]]:
    """Return the worker of each agent, or None if there is only one worker; and return the workers.

    The scenario's [placement] is followed, unless the options give a number of workers or keep the run in one process.
    """
    problem = plan.problem
    placement = problem.tables.placement
    problem.check_use_with(options.features())
    owner: Ints | None
    if placement and options.workers is None and options.carrier != "local":
        owner = placed(problem)
        names = list(placement)
    else:
        count = _count_workers(problem, options, plan.notes)
        owner = partition(problem, count) if count > 1 else None
        if options.speed and owner is not None:
            owner = _with_the_plant_unsplit(problem, owner)
        names = [str(worker) for worker in range(count)]
    if options.speed and len(names) < 2:
        raise refusal(Feature.ONE_WORKER, Feature.SPEED, "speed")
    if options.speed and owner is not None:
        _check_the_plant_is_unsplit(problem, owner)
    workers = [WorkerInfo(name, _some_agents_of(worker, problem, owner)) for worker, name in enumerate(names)]
    return (owner if len(workers) > 1 else None), workers
