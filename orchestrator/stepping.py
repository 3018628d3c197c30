"""The stepping loop, compiled by Numba. It returns to Python only to exchange frames or to report a fault.

A stage is `listen`, which forms every signal from the states, and then `move`, which books the ledger and advances
the states. The loop pauses between the two at the first stage of a step: there the record is complete, and a
checkpoint needs nothing but the record and what the links hold.

Functions that may exchange give a status, which is not zero when the run must stop.
"""

from __future__ import annotations

import math

from ..agents.kernels.edge import (
    answer_equalities,
    answer_inequalities,
    begin_edges,
    drive_edges,
    offer_equalities,
    recentre_edges,
)
from ..agents.kernels.implicit import solve_edges, solve_nodes
from ..agents.kernels.jit import call, kernel
from ..agents.kernels.node import begin_nodes, drive_nodes, listen_nodes, recentre_nodes
from ..agents.kernels.runge_kutta import advance_states
from ..agents.kernels.signals import add_up, evaluate_all
from ..agents.model import PERTURBED
from ..transport.kernels.lines import copy, drive_filter, empty_inbox, feed_lines, hear_waves, read_lines
from ..transport.kernels.packets import hold_packets, post_packets
from .tables import AGREE, BATCH, BOTH, OMEGA, PSI, STRAY, UNSETTLED, WILD, Engine, Window

PRIMAL, EQUALITY, INEQUALITY, FEEDFORWARD = range(len(PERTURBED))
RECENTRE_EVERY = 256
LOOP_TOLERANCE = 1e-10
LOOP_ROUNDS = 20_000


@kernel
def circulate(engine: Engine, step: int, stage: int) -> int:
    """ω goes from the nodes to the edges, and their prices come back."""
    agents, edges, ports, wires = engine.agents, engine.agents.edges, engine.ports, engine.wires
    tick, packets = step * engine.stages + stage, wires.packets
    one_hop = wires.prompt and engine.one_hop

    add_up(wires.up)
    if one_hop:
        offer_equalities(edges)
        add_up(wires.down)
    if wires.prompt and call(engine.host, BOTH if one_hop else OMEGA, tick, 0):
        return 1
    if stage == 0:
        hold_packets(wires, 0, packets.up_count, step)

    answer_equalities(edges, ports, agents.v[FEEDFORWARD])
    if edges.coupling.size:
        add_up(ports.incident)
        if ports.waves:
            solve_edges(agents, ports)
        answer_inequalities(edges)

    if not one_hop:
        add_up(wires.down)
        if wires.prompt and call(engine.host, PSI, tick, 0):
            return 1
    if stage == 0:
        hold_packets(wires, packets.up_count, packets.count, step)
    return 0


@kernel
def settle(engine: Engine, step: int, stage: int) -> int:
    """With feed-forward at nodes, repeat the exchange until no θ anywhere changes."""
    tick, damping, earlier = step * engine.stages + stage, 1.0, math.inf
    for round_ in range(LOOP_ROUNDS):
        if circulate(engine, step, stage):
            return 1
        engine.change[0] = solve_nodes(engine.agents, engine.ports, damping)
        if engine.shared and call(engine.host, AGREE, tick, 0):
            return 1
        change = engine.change[0]
        if not LOOP_TOLERANCE < change < math.inf:
            return 0
        # A nonlinear H can be steeper than its nodes were told.
        if round_ % 8 == 7:
            damping *= 2.0 if change > 0.9 * earlier and damping < 1e6 and round_ < 200 else 1.0
            earlier = change
    return call(engine.host, UNSETTLED, tick, 0)


@kernel
def flush(engine: Engine, tick: int) -> int:
    status = call(engine.host, BATCH, tick, engine.wires.batching.pending[0])
    empty_inbox(engine.wires, tick)
    return status


@kernel
def listen(engine: Engine, step: int, stage: int, time: float) -> int:
    agents, wires = engine.agents, engine.wires
    tick, packets = step * engine.stages + stage, wires.packets
    engine.time[0] = time
    evaluate_all(engine.functions_of_time)
    read_lines(wires, tick)
    if stage == 0 and packets.count:
        stray = post_packets(packets, step, engine.step, agents.v)
        if stray >= 0 and call(engine.host, STRAY, tick, stray):
            return 1

    begin_nodes(agents.nodes)
    begin_edges(agents.edges)
    if agents.nodes.implicit and not engine.loop:
        if stage == 0:
            hold_packets(wires, packets.up_count, packets.count, step)
        solve_nodes(agents, engine.ports, 0.0)
    if settle(engine, step, stage) if engine.loop else circulate(engine, step, stage):
        return 1
    listen_nodes(agents.nodes, engine.ports)

    if engine.ports.waves:
        hear_waves(wires)
    feed_lines(wires, tick)
    return flush(engine, tick) if 0 < wires.batching.capacity <= wires.batching.pending[0] else 0


@kernel
def move(window: Window, step: int, stage: int) -> int:
    engine, agents, length = window.engine, window.engine.agents, window.length
    v, weight, last = agents.v, length * engine.weights[stage], stage == engine.stages - 1
    drive_nodes(agents.nodes, v[PRIMAL], v[INEQUALITY], weight, length)
    drive_edges(agents.edges, v[EQUALITY], v[INEQUALITY], v[FEEDFORWARD], weight, length)
    if engine.ports.waves:
        drive_filter(engine.wires.node_filter)
        drive_filter(engine.wires.edge_filter)
    ahead = 0.0 if last else length * engine.offsets[stage + 1]
    if advance_states(agents.states, stage == 0, last, weight, ahead, window.limit):
        return call(engine.host, WILD, step * engine.stages + stage, 0)
    return 0


def advance(window: Window, first: int, last: int) -> int:
    """Go from the pause in step `first` to that in step `last`. From step -1, it only listens at t = 0."""
    engine, agents = window.engine, window.engine.agents
    marked = 0
    for step in range(first, last):
        for stage in range(engine.stages - 1 if step < 0 else 0, engine.stages):
            if step >= 0 and move(window, step, stage):
                return 1
            if stage + 1 < engine.stages:
                next_step, next_stage, time = (
                    step,
                    stage + 1,
                    step * engine.step + engine.offsets[stage + 1] * window.length,
                )
            else:
                next_step, next_stage, time = step + 1, 0, (step + 1) * engine.step - (engine.step - window.length)
            if listen(engine, next_step, next_stage, time):
                return 1
        if (step + 1) % RECENTRE_EVERY == 0:
            recentre_nodes(agents.nodes, engine.time[0])
            recentre_edges(agents.edges, engine.time[0])
        if marked < window.marks and window.mark[marked] == step + 1:
            evaluate_all(agents.nodes.objectives)
            copy(engine.wires.memory, 0, window.samples, marked * engine.record_size, engine.record_size)
            marked += 1
    return flush(engine, last * engine.stages) if engine.wires.batching.pending[0] else 0
