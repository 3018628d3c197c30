"""The stages of one step of the paper's dynamics.

In a stage the agents *move*, booking their ledgers and advancing their states. Then ω is sent, the edges *answer* with
their prices, ψ is sent, and the nodes *listen*. `task_order.py` deals these tasks out over the tiles.

A function that returns a status returns 1 if the run must stop, and otherwise 0.
"""

from __future__ import annotations

import math

from ...agents.kernels.jit import call, kernel
from ...agents.kernels.signals import add_up, set_time
from ...agents.kernels.structs import PERTURBED
from ...agents.paper.kernels.edge import answer, begin_edges, offer_equalities
from ...agents.paper.kernels.implicit import solve_edges, solve_nodes
from ...agents.paper.kernels.node import begin_nodes, form_psi, listen
from ...agents.paper.kernels.stage import move_edges, move_nodes
from ...transport.kernels.delay_lines import hear_waves, move_filters
from ...transport.links.model import DOWN
from .clock import ends_its_step, stage_of, time_at
from .exchanges import deliver, dispatch, receive, report, report_wild, send_omega, send_psi
from .plant_stages import advance_plant, evaluate_plant, measure_plant
from .structs import (
    AGREE,
    ANSWER,
    LISTEN,
    MOVE_EDGES,
    MOVE_NODES,
    SEND_OMEGA,
    SEND_PSI,
    UNSETTLED,
    WILD_EDGES,
    WILD_NODES,
    WILD_WAVES,
    Engine,
    Window,
)

# Where each perturbation lies in a row of `Engine.time_values`.
PRIMAL, EQUALITY, INEQUALITY, FEEDFORWARD = range(len(PERTURBED))

# The algebraic loop has settled once no θ makes a larger relative move than this. It fails after so many rounds.
LOOP_TOLERANCE = 1e-10
LOOP_ROUNDS = 20_000
# θ swings if it turns back by more than this share of its last move.
_SWINGING = 0.9
# This many doublings of κ stop the swings of any smooth loop.
_MOST_SWINGS = 10
# θ creeps if, after `_PATIENCE` rounds, its move is still more than the share `_CREEPING` of what it was.
_PATIENCE = 8
_CREEPING = 0.5


@kernel
def answer_edges(engine: Engine, tile: int, stage: int) -> None:
    """Let the edges of a tile add up the ω that they have heard, and work out their prices."""
    edges = engine.agents.edges
    ports = engine.ports
    # The range of the tile's inequalities.
    first, last = edges.coupling.tile[tile], edges.coupling.tile[tile + 1]
    if first < last:
        add_up(ports.incident, edges.start[first], edges.start[last])
        if ports.waves:
            solve_edges(engine.agents, ports, first, last)
    answer(edges, ports, tile, engine.time_values[stage * engine.time_slots + FEEDFORWARD])


@kernel
def settle(engine: Engine, tick: int, stage: int) -> int:
    """Repeat this stage's exchange until no θ anywhere changes, and return a status.

    This solves the algebraic loop that feed-forward at the nodes makes. All agents are then in one tile.

    Each node's damping κ was chosen at the start, and an edge's inequality may since have become steeper or flatter. So
    κ is doubled when θ swings back and forth, and halved while θ creeps one way. A link that rounds or withholds its
    packets makes θ swing under any damping, so after many swings the packets stand as they are.
    """
    nodes = engine.agents.nodes
    packets_final = engine.wires.packets_final
    damping = 1.0  # the factor of κ
    least_damping = 0.0  # Halving never goes below the factor that the latest swing called for.
    swings = 0
    last_change = math.inf  # in the round before this one
    earlier_change = math.inf  # at the latest test for creeping
    for round_ in range(LOOP_ROUNDS):
        if send_omega(engine, tick):
            return 1
        answer_edges(engine, 0, stage)
        if send_psi(engine, tick):
            return 1
        if round_ and nodes.counted:
            for node in range(nodes.tile[1]):
                nodes.more_exchanges[node] += 1.0
        solve_nodes(engine.agents, engine.ports, damping, engine.change)
        if engine.shared and call(engine.host, AGREE, tick, 0):
            return 1
        change = engine.change[0]
        turned_back = engine.change[1]
        # A θ that is not finite ends the loop too. The next move reports it.
        if not LOOP_TOLERANCE < change < math.inf:
            packets_final[0] = 0
            return 0
        if turned_back > _SWINGING * last_change:
            swings += 1
            damping *= 2.0
            least_damping = damping
            if swings == _MOST_SWINGS:
                packets_final[0] = 1
                damping = 1.0
                least_damping = 0.0
        elif round_ % _PATIENCE == _PATIENCE - 1:
            if change > _CREEPING * earlier_change and damping > least_damping:
                damping *= 0.5
            earlier_change = change
        last_change = change
    packets_final[0] = 0
    report(engine, UNSETTLED, tick, 0)
    # Every worker sees this at the same tick, so all can stop at once.
    return 1


@kernel
def open_links(engine: Engine, tick: int, stage: int) -> int:
    """Deliver what the delay lines hold for this tick, then send this stage's ω. Return a status.

    If there is an algebraic loop, the whole exchange is done here.
    """
    deliver(engine, tick, stage)
    if engine.loop:
        return settle(engine, tick, stage)
    if engine.agents.nodes.implicit:
        # With no loop, the prices that arrive do not depend on this stage's θ, so each node solves for θ only once.
        receive(engine, DOWN, tick)
        solve_nodes(engine.agents, engine.ports, 0.0, engine.change)
    return send_omega(engine, tick)


@kernel
def close_links(engine: Engine, tick: int) -> int:
    """Send this stage's ψ, then feed the delay lines. Return a status."""
    wires = engine.wires
    if not engine.loop and send_psi(engine, tick):
        return 1
    if engine.ports.waves:
        hear_waves(wires)
    return dispatch(engine, tick)


@kernel
def move(window: Window, task: int, tile: int, tick: int, stage: int) -> None:
    """Book the ledgers with the signals of a stage, and advance the states from that stage.

    The task decides whose states these are: those of a tile of nodes, of a tile of edges, or of the wave filters.
    """
    engine = window.engine
    leaving = stage_of(window, stage)
    nodes = engine.agents.nodes
    edges = engine.agents.edges
    v = engine.time_values  # The perturbations of this stage begin at `row`.
    row = stage * engine.time_slots
    if task == MOVE_NODES:
        if move_nodes(nodes, engine.ports, tile, leaving, v[row + PRIMAL], v[row + INEQUALITY]):
            report_wild(window, WILD_NODES, tick, tile)
    elif task == MOVE_EDGES:
        if move_edges(edges, tile, leaving, v[row + EQUALITY], v[row + INEQUALITY], v[row + FEEDFORWARD]):
            report_wild(window, WILD_EDGES, tick, tile)
    elif engine.ports.waves and move_filters(engine.wires, leaving):
        report_wild(window, WILD_WAVES, tick, 0)


@kernel
def form_signals(engine: Engine, task: int, tile: int, tick: int, stage: int) -> int:
    """Do one task's share of working out θ, ω, the prices and ψ from the states. Return a status."""
    nodes = engine.agents.nodes
    edges = engine.agents.edges
    if task == MOVE_NODES:
        begin_nodes(nodes, tile)
    elif task == MOVE_EDGES:
        begin_edges(edges, tile)
        if engine.one_hop and engine.wires.prompt:
            offer_equalities(edges, tile)
    elif task == SEND_OMEGA:
        return open_links(engine, tick, stage)
    elif task == ANSWER and not engine.loop:
        answer_edges(engine, tile, stage)
    elif task == SEND_PSI:
        return close_links(engine, tick)
    elif task == LISTEN:
        listen(nodes, engine.ports, tile)
    return 0


@kernel
def plant_before(window: Window, task: int, step: int, stage: int) -> int:
    """Do the plant's work that comes before a task forms its signals, and return a status. There is only one tile."""
    engine = window.engine
    nodes = engine.agents.nodes
    tick = step * engine.stages + stage
    time = time_at(engine, step, stage, window.length)
    if task == MOVE_NODES:
        if tick > engine.first * engine.stages:
            advance_plant(engine, stage_of(window, stage - 1), tick - 1)
        # A node that solves for θ needs its measurements first. Those never depend on this stage's θ or ψ.
        if nodes.implicit:
            return evaluate_plant(engine, tick, time, ends_its_step(engine, stage))
    elif task == LISTEN:
        form_psi(nodes, engine.ports, 0, nodes.tile[1])
        return measure_plant(engine, tick, time, stage)
    return 0


@kernel
def paper_stages(window: Window, step: int) -> int:
    """Do all the tasks that lead from the first stage of a step to the first stage of the next. Return a status."""
    engine = window.engine
    task_order = engine.task_order
    # Before the epoch's first tick nothing is done. At that tick the signals are formed, but no state moves.
    first_tick = engine.first * engine.stages
    for k in range(task_order.size):
        task = task_order.task[k]
        tile = task_order.tile[k]
        stage = task_order.stage[k]
        tick = step * engine.stages + stage
        begins_with_a_move = task <= SEND_OMEGA
        if tick > first_tick and begins_with_a_move:
            move(window, task, tile, tick - 1, stage - 1)
        if engine.varying.cells and task == MOVE_NODES:
            set_time(engine.varying, time_at(engine, step, stage, window.length), ends_its_step(engine, stage))
        if engine.has_plant and tick >= first_tick and plant_before(window, task, step, stage):
            return 1
        if tick >= first_tick and form_signals(engine, task, tile, tick, stage):
            return 1
    return 0
