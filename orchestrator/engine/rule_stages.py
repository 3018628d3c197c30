"""The stages of one step of a user's rule.

At each stage the states move, the links deliver, and the rule's instructions work out the next values or the rates. A
rule in rounds is treated as a method with one stage, which assigns the next values instead of integrating rates.

A function that returns a status returns 1 if the run must stop, and otherwise 0.
"""

from __future__ import annotations

from ...agents.kernels.jit import call, kernel
from ...agents.kernels.signals import add_up, set_time
from ...agents.kernels.structs import (
    ARGMIN,
    B_SIZE,
    CALL,
    CHECK,
    CODE,
    COUNT,
    FIRST,
    HESS,
    INDEX,
    INSTRUCTION_LENGTH,
    KIND,
    RESULT,
    SAMPLE,
    SELECT,
    SIZE,
    SOLVE,
    SOLVE_NUMBER,
    TIME,
    TO_EDGES,
    TO_NODES,
    A,
    B,
    RuleAgents,
)
from ...agents.rules.kernels.argmin import argmin
from ...agents.rules.kernels.choosing import check_index, mark_the_largest, over_the_neighbours, sample
from ...agents.rules.kernels.constrained import minimise_within_constraints
from ...agents.rules.kernels.hessian import hess
from ...agents.rules.kernels.solve import solve
from ...agents.rules.kernels.stage import has_lost_a_result, move_states
from .clock import ends_its_step, stage_of, time_at
from .exchanges import deliver, dispatch, report, report_wild, send_omega, send_psi
from .plant_stages import advance_plant, measure_plant, run_through_a_round
from .structs import UNDEFINED, WILD_NODES, Engine, Window

# The places in a rule's clock: the `k` and the `t` that the rule reads, and the values at which they began.
_K, _T, _FIRST_K, _FIRST_T = range(4)


@kernel
def send_to_the_edges(engine: Engine, tick: int) -> int:
    """Carry out the first half of an exchange, and return a status.

    If the rule has several exchanges, each one sends the messages of the earlier ones again, unchanged.
    """
    if send_omega(engine, tick):
        return 1
    add_up(engine.rule.omega, 0, engine.rule.omega.rows)
    return 0


@kernel
def send_to_the_nodes(engine: Engine, tick: int) -> int:
    """Carry out the second half of an exchange, and return a status."""
    if engine.one_hop and engine.wires.prompt:
        # `send_psi` leaves this sum out under `one_hop`, but an edge must pass on what it has just received.
        add_up(engine.wires.down, 0, engine.wires.down.rows)
    if send_psi(engine, tick):
        return 1
    add_up(engine.rule.psi, 0, engine.rule.psi.rows)
    return 0


@kernel
def call_agent_by_agent(rule: RuleAgents, at: int) -> bool:
    """Carry out the instruction `rule.program[at:]`, which is a call of a solver. Return whether some agent failed."""
    program = rule.program
    memory = rule.memory
    kind = program[at + KIND]
    size = program[at + SIZE]
    b_size = program[at + B_SIZE]
    failed = False
    for k in range(program[at + COUNT]):
        agent = program[at + FIRST] + k
        a = program[at + A] + k * (size * size if kind == SOLVE else size)
        b = program[at + B] + k * b_size
        result = program[at + RESULT] + k * (size * size if kind == HESS else size)
        if kind == ARGMIN:
            failed |= argmin(rule.minimiser, agent, memory, a, memory[b], result)
        elif kind == HESS:
            failed |= hess(rule.minimiser, agent, memory, a, result)
        elif kind == SOLVE:
            failed |= solve(memory, a, b, result, size, rule.minimiser.work)
        else:
            number = program[at + SOLVE_NUMBER]
            failed |= minimise_within_constraints(
                rule.own_problems, agent, memory, size, (a, b, result), b_size, number
            )
    return failed


@kernel
def choose_agent_by_agent(rule: RuleAgents, at: int) -> bool:
    """Carry out the instruction `rule.program[at:]`, a call of `choosing.py`. Return whether an agent failed."""
    program = rule.program
    memory = rule.memory
    room = rule.choosing
    kind = program[at + KIND]
    size = program[at + SIZE]
    first = program[at + FIRST]
    a = program[at + A]
    b = program[at + B]
    any_failed = False
    for k in range(program[at + COUNT]):
        result = program[at + RESULT] + k * size
        failed = False
        if kind == SELECT:
            mark_the_largest(room, memory, a + k * size, size, memory[b + k], result)
        elif kind == SAMPLE:
            sample(room, memory, memory[a + k], memory[b + k], size, result)
        elif kind == INDEX:
            failed = check_index(memory, memory[a + k], memory[b + 2 * k], result)
        else:
            earlier_ends = room.first_end[first + k] - room.first_end[first]
            ends = room.first_end[first + k + 1] - room.first_end[first + k]
            failed = over_the_neighbours(
                room, memory, kind, ends, size, (a + earlier_ends * size, b + earlier_ends, result)
            )
        if failed and not any_failed:
            room.failed[0] = first + k
            any_failed = True
    return any_failed


@kernel
def evaluate_rule(engine: Engine, tick: int) -> int:
    """Run the rule's instructions, which give the states' next values or their rates. Return a status.

    `agents/kernels/structs.py` describes the instructions.
    """
    rule = engine.rule
    program = rule.program
    if rule.counts_gradients:
        for node in range(rule.nodes):
            rule.minimiser.spent[node] = 0.0
    for instruction in range(rule.instructions):
        at = instruction * INSTRUCTION_LENGTH
        kind = program[at + KIND]
        count = program[at + COUNT]
        if kind == CODE:
            call(program[at + A], program[at + B], program[at + RESULT], count)
        elif kind == CALL:
            call(program[at + A], program[at + B], 0, count)
        elif kind == TO_EDGES:
            if send_to_the_edges(engine, tick):
                return 1
        elif kind == TO_NODES:
            if send_to_the_nodes(engine, tick):
                return 1
        elif kind == TIME:
            for k in range(count):
                rule.memory[program[at + RESULT] + k] = rule.clock[_T]
        elif kind == CHECK:
            if has_lost_a_result(rule.memory, count, program[at + SIZE], program[at + A], program[at + RESULT]):
                report(engine, UNDEFINED, tick, instruction)
        elif kind >= SELECT:
            if choose_agent_by_agent(rule, at):
                report(engine, UNDEFINED, tick, instruction)
        elif call_agent_by_agent(rule, at):
            report(engine, UNDEFINED, tick, instruction)
    return 0


@kernel
def rule_stages(window: Window, step: int) -> int:
    """Go from the first stage of a step to the first stage of the next. Return a status."""
    engine = window.engine
    clock = engine.rule.clock
    # Before the epoch's first tick nothing is done. At that tick the rule is evaluated, but no state moves.
    first_tick = engine.first * engine.stages
    for stage in range(1, engine.stages + 1):
        tick = step * engine.stages + stage
        if tick > first_tick:
            if engine.has_plant and not engine.rule.assigns:
                advance_plant(engine, stage_of(window, stage - 1), tick - 1)
            elif engine.has_plant and run_through_a_round(window, step):
                return 1
            wild_states = move_states(engine.rule, stage_of(window, stage - 1))
            if wild_states:
                report_wild(window, WILD_NODES, tick - 1, 0)
        if tick >= first_tick:
            clock[_K] = clock[_FIRST_K] + tick // engine.stages
            clock[_T] = clock[_FIRST_T] + time_at(engine, step, stage, window.length)
            if engine.varying.cells:
                set_time(engine.varying, clock[_T], ends_its_step(engine, stage))
            if engine.has_plant and measure_plant(engine, tick, clock[_T], stage):
                return 1
            deliver(engine, tick, stage)
            if evaluate_rule(engine, tick) or dispatch(engine, tick):
                return 1
    return 0
