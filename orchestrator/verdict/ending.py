"""Why the stepping of an epoch ended."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from ..engine.faults import Fault

# The problem has no feasible point or no minimum, or the algorithm swings about the optimum for ever.
ObstacleKind = Literal["infeasible", "unbounded", "circling"]
Why = Literal[
    "calm",  # the run has converged
    "horizon",  # it has reached the time at which it was to end
    "cap",  # it has taken as many steps as it may
    "event",  # another epoch follows, after an event or a revision of the gains
    "interrupted",
    "paused",  # it waits for the program that drives it, and may then go on
    "unfinished",  # it has not ended, and is being looked at from outside
    "fault",  # an agent's numbers went wrong
    "failure",  # a worker or the network failed
    "stiff",  # the step has had to stay too short to get anywhere
    "noisy",  # Python functions are too noisy to come any nearer
    "floor",  # random draws keep θ jittering about one point
    "resting",  # its samples stand still, but it is away from the optimum or swings between them
]


@dataclass(frozen=True)
class Ending:
    why: Why | ObstacleKind
    fault: Fault | None = None  # if `why` is "fault"
    message: str = ""  # the reason for the user, if this is a failure or an obstacle
