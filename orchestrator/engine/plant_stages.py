"""A plant's part in the stages of a step.

Beside a flow or the paper's dynamics, the plant moves with the algorithm's states, and is evaluated once in each stage:
after θ and ψ are known, and before anything reads a measurement. Beside a rule in rounds, it takes several steps of its
own through each round, while θ holds still.

A function that returns a status returns 1 if the run must stop, and otherwise 0.
"""

from __future__ import annotations

from ...agents.kernels.jit import call, kernel
from ...agents.kernels.runge_kutta import Stage
from ...agents.kernels.signals import set_time
from ...agents.kernels.structs import CODE, COUNT, INSTRUCTION_LENGTH, KIND, RESULT, SIZE, SOLVE, TO_EDGES, A, B
from ...agents.plant.kernels.stage import make_copies, measurements_are_finite, move_plant, note_the_lowest
from ...agents.plant.kernels.structs import PlantNodes
from ...agents.rules.kernels.solve import solve
from .clock import ends_its_step, time_at
from .exchanges import report
from .structs import PHYSICAL, UNMEASURED, WILD_PLANT, Engine, Window

# The place of t in the plant's clock.
_T = 1


@kernel
def solve_at_each_node(plant: PlantNodes, at: int) -> None:
    """Carry out the instruction `plant.program[at:]`, which is a `solve`. A singular matrix leaves NaN."""
    program = plant.program
    size = program[at + SIZE]
    for k in range(program[at + COUNT]):
        matrix = program[at + A] + k * size * size
        solve(plant.memory, matrix, program[at + B] + k * size, program[at + RESULT] + k * size, size, plant.work)


@kernel
def evaluate_plant(engine: Engine, tick: int, time: float, ends_a_step: bool) -> int:
    """Work out the plant's rates and values at this time, and hand on the measurements. Return a status.

    `ends_a_step` is as for `set_time`.
    """
    plant = engine.plant
    program = plant.program
    plant.clock[_T] = time
    if plant.series.count:
        set_time(engine.varying, time, ends_a_step)
        make_copies(plant.series)
    make_copies(plant.inputs)
    for instruction in range(plant.instructions):
        at = instruction * INSTRUCTION_LENGTH
        kind = program[at + KIND]
        if kind == CODE:
            call(program[at + A], program[at + B], program[at + RESULT], program[at + COUNT])
        elif kind == SOLVE:
            solve_at_each_node(plant, at)
        elif kind == TO_EDGES and plant.has_peers:
            # A physical edge is no agent, so one swap between the workers makes the whole exchange.
            make_copies(plant.outbox)
            if call(engine.host, PHYSICAL, tick, 0):
                return 1
    make_copies(plant.measurements)
    return 0


@kernel
def measure_plant(engine: Engine, tick: int, time: float, stage: int) -> int:
    """Evaluate the plant for the algorithm to read, and report a measurement that is not finite. Return a status."""
    if evaluate_plant(engine, tick, time, ends_its_step(engine, stage)):
        return 1
    if not measurements_are_finite(engine.plant):
        report(engine, UNMEASURED, tick, 0)
    begins_a_step = stage == engine.stages
    if begins_a_step:
        note_the_lowest(engine.plant)
    return 0


@kernel
def advance_plant(engine: Engine, stage: Stage, tick: int) -> None:
    """Move the plant's states on from a stage, and report any that has gone wild."""
    if move_plant(engine.plant, stage):
        report(engine, WILD_PLANT, tick, 0)


@kernel
def run_through_a_round(window: Window, step: int) -> int:
    """Take the plant from the beginning of a round to its end. Return a status.

    The plant has been evaluated at the beginning. It is not evaluated at the end, since θ is about to change there.
    """
    engine = window.engine
    plant = engine.plant
    length = window.length / plant.steps
    began = time_at(engine, step, 0, window.length)
    for taken in range(plant.steps):
        for stage in range(plant.stages):
            is_last = stage + 1 == plant.stages
            ahead = length if is_last else length * plant.offsets[stage + 1]
            leaving = Stage(stage == 0, is_last, length * plant.weights[stage], ahead, length, window.limit)
            # Only the first fault of a round counts, since the later ones are its effects.
            if move_plant(plant, leaving) and engine.fault_tick[0] > step:
                report(engine, WILD_PLANT, step, taken * plant.stages + stage)
            if is_last and taken + 1 == plant.steps:
                return 0
            if evaluate_plant(engine, step, began + taken * length + ahead, not is_last and ahead == length):
                return 1
        note_the_lowest(plant)
    return 0
