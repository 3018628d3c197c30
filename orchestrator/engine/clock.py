"""Where in its step each stage lies, and the values that the functions of time have there."""

from __future__ import annotations

from ...agents.kernels.jit import kernel
from ...agents.kernels.runge_kutta import Stage
from ...agents.kernels.signals import evaluate_all
from ...transport.kernels.delay_lines import copy
from .structs import Engine, Window


@kernel
def stage_of(window: Window, stage: int) -> Stage:
    """Return the numbers with which the states move on from a stage of the window's steps. Stages count from 0."""
    engine = window.engine
    length = window.length
    is_last = stage + 1 == engine.stages
    ahead = 0.0 if is_last else length * engine.offsets[stage + 1]
    return Stage(stage == 0, is_last, length * engine.weights[stage], ahead, length, window.limit)


@kernel
def time_at(engine: Engine, step: int, stage: int, length: float) -> float:
    """Return the time of a stage, in a step of the given `length`. The stage after the last is the end of the step."""
    if stage == engine.stages:
        return engine.origin + (step + 1) * engine.step - (engine.step - length)
    time: float = max(engine.origin + step * engine.step + engine.offsets[stage] * length, engine.began)
    return time


@kernel
def ends_its_step(engine: Engine, stage: int) -> bool:
    """Whether a stage lies at the very end of its step, as the last of RK4 does, and yet belongs to that step."""
    return stage < engine.stages and bool(engine.offsets[stage] == 1.0)


@kernel
def evaluate_functions_of_time(engine: Engine, step: int, length: float) -> None:
    """Fill `engine.time_values` for every stage of a step, and leave `engine.time` at the end of the step."""
    slots = engine.time_slots
    stages = engine.stages
    working_row = (stages + 1) * slots
    # If there are no such functions, only the time at the end is needed.
    first_stage = 0 if engine.functions_of_time.runs else stages
    for stage in range(first_stage, stages + 1):
        engine.time[0] = time_at(engine, step, stage, length)
        evaluate_all(engine.functions_of_time)
        copy(engine.time_values, working_row, engine.time_values, stage * slots, slots)
