"""What the stepping loop works on, and the words in which it calls back to Python."""

from __future__ import annotations

from dataclasses import dataclass

from ..agents.arrays import Floats, Ints
from ..agents.functions import Calls
from ..agents.structs import Struct
from ..agents.tables import Agents, Ports
from ..transport.tables import Wires

# The loop calls `host(event, tick, detail)`, and stops if the answer is not zero. The first five are exchanges.
OMEGA, PSI, BOTH, BATCH, AGREE, WILD, UNSETTLED, STRAY = range(8)


@dataclass
class Engine(Struct):
    agents: Agents
    ports: Ports
    wires: Wires
    stages: int
    weights: Floats
    offsets: Floats
    step: float
    one_hop: bool  # prices do not depend on this stage's ω, so ψ and ω can cross on the wire
    loop: bool  # θ and the prices depend on each other within a stage
    shared: bool  # other workers take part in that loop
    change: Floats
    time: Floats
    functions_of_time: Calls
    record_size: int
    host: int


@dataclass
class Window(Struct):
    """A run of steps, and the steps within it at which the record is copied to `samples`."""

    engine: Engine
    length: float  # of these steps: only the last before a horizon can differ from the engine's
    limit: float  # a state past this has blown up
    marks: int
    mark: Ints
    samples: Floats
