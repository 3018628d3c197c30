"""Asks the workers for the outlines of their private nodes.

Only its own worker knows the functions of a private node. An *outline* is the little that the orchestrator needs to
know of them in order to plan the run.
"""

from __future__ import annotations

from ...numerics.arrays import Ints
from ...scenario.building.conventions import Conventions
from ...scenario.building.outline import Outline
from ...scenario.building.problem import Problem
from ..backends.base import Backend
from ..errors import RunFailure
from ..legacy.outlines import as_it_was
from ..worker.protocol import AskOutlines, Outlines


def outline_request(problem: Problem, owner: Ints | None, worker: int, conventions: Conventions) -> AskOutlines:
    """Return the request for one worker, which has the starting θ of each of that worker's private nodes.

    `owner` gives the worker of each agent, or is None if one worker hosts them all.
    """
    starts = {}
    for node in problem.private:
        if owner is None or owner[node] == worker:
            starts[problem.nodes[node]] = problem.start_of(node)
    return AskOutlines(starts, conventions.dense_private)


def ask_outlines(
    backend: Backend, problem: Problem, owner: Ints | None, conventions: Conventions
) -> dict[str, Outline]:
    """Return the outline of every private node, by name. Raise if a worker cannot give those of its own nodes."""
    requests = [outline_request(problem, owner, worker, conventions) for worker in range(len(backend.workers))]
    outlines = {}
    for info, request, reply in zip(backend.workers, requests, backend.ask(requests, Outlines), strict=True):
        if reply.outlines.keys() != request.starts.keys():
            raise RunFailure(f"{info} cannot use its private file. The reason is on its own terminal.")
        for name, outline in reply.outlines.items():
            start = request.starts[name]
            if not outline.is_sound(len(start)):
                raise RunFailure(f"{info} sent an outline of the node {name!r} that makes no sense.")
            outlines[name] = as_it_was(outline, start) if request.dense else outline
    return outlines
