"""Every message between the orchestrator and a worker.

A worker opens with `Hello`, and then answers one request at a time, with the reply that `REPLIES` gives or with
`Failure`. While it works it may send `Waiting`, `Running` or `Numbered`.
`Ping`, `News`, `Cancel` and `Stop` get no reply.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import get_args

from ...agents.problem.epigraphs import Epigraphs
from ...numerics.arrays import Floats, Ints, Mask
from ...scenario.building.outline import Outline
from ...transport.carriers.base import Endpoint
from ..engine.faults import Fault
from ..part import Opening, Part, Stepping
from ..ties import Ties

# From the orchestrator to a worker.


@dataclass(frozen=True)
class SetPeers:
    """Learn how to reach the other workers."""

    endpoints: tuple[Endpoint, ...]  # by worker


@dataclass(frozen=True)
class AskOutlines:
    """Read the private file, and tell the outline of each of its nodes."""

    starts: dict[str, Floats]  # the first θ of each of this worker's private nodes
    dense: bool  # as in `Conventions.dense_private`


@dataclass(frozen=True)
class Load:
    """Lay out a part in memory, ready to step."""

    run: str  # the run's name
    tag: int  # Every frame carries this. It keeps out frames from any other run, and from earlier tries at this one.
    worker: int  # the receiver's own number
    part: Part
    private: dict[str, int]  # the number that each of this worker's private nodes has in its part
    free: bool  # whether the worker is going to run free of lock-step
    slot: int = -1  # Unless this is -1, keep the part under it, for a later epoch with the same agents and settings.


@dataclass(frozen=True)
class Reload:
    """Take a part that was kept, as it was when it was loaded."""

    slot: int
    tag: int
    stepping: Stepping


@dataclass(frozen=True)
class Begin:
    """Form the signals at t = 0, or after an event."""

    opening: Opening | None = None


@dataclass(frozen=True)
class Recheck:
    """Check that the functions still give what these records hold."""

    records: Floats


@dataclass(frozen=True)
class Restore:
    """Go on from a step, with the record and the links' contents that were saved there."""

    step: int
    record: Floats
    links: Floats


@dataclass(frozen=True)
class Advance:
    """Take steps in lock-step with the other workers."""

    to: int  # the step to reach
    marks: tuple[int, ...]  # the steps at which to copy the record
    length: float  # the length of each step
    limit: float  # A state past this has blown up.
    estimate: bool = False  # whether to fill in `Stepped.last_step`


@dataclass(frozen=True)
class Retime:
    """Go on with another length of step, or with another end of the epoch."""

    stepping: Stepping


@dataclass(frozen=True)
class Feed:
    """Move some points of the series, because a program has set inputs."""

    points: Ints
    times: Floats
    values: Floats


@dataclass(frozen=True)
class RunFree:
    """Take steps by the wall clock, without waiting for the other workers."""

    to: int  # the step to reach
    every: int  # the steps between samples
    length: float  # the length of each step but the last
    last_length: float
    limit: float  # A state past this has blown up.
    speed: float  # simulated seconds per wall second
    # Only a replay has a script. For each neighbour and each step, it gives the step at which the frame to use left.
    script: tuple[tuple[int, Ints], ...] | None = None


@dataclass(frozen=True)
class Return:
    """Where a worker that has come back takes up its agents."""

    number: int  # how often the worker has come back
    step: int
    record: Floats  # the last sample of its agents


@dataclass(frozen=True)
class Keeping:
    """What a worker needs in order to keep results of its own."""

    workers: tuple[str, ...]  # the names of all workers
    names: tuple[str, ...]  # the names of this worker's agents
    epigraphs: Epigraphs
    steps: int  # of the whole run
    length: float  # of each step but the last
    last_length: float


@dataclass(frozen=True)
class BeginBlindly:
    """Form the signals at t = 0. From now on, keep every number, and send none to the orchestrator."""

    keeping: Keeping
    limit: float  # A state past this has blown up.


@dataclass(frozen=True)
class AdvanceBlindly:
    """Take steps as for `Advance`, and keep their samples."""

    to: int
    marks: tuple[int, ...]
    length: float


@dataclass(frozen=True)
class EndBlindly:
    """Store the results that have been kept."""

    diverged: bool  # whether any worker has had a fault


@dataclass(frozen=True)
class Survive:
    """Run free, whoever else is lost."""

    run: RunFree
    ties: Ties
    timeout: float  # the wall seconds of silence after which a neighbour is given up
    first: Floats  # the record at t = 0
    keeping: Keeping
    back: Return | None = None  # only for a worker that has been started again


@dataclass(frozen=True)
class News:
    """How things stand, for a worker that survives. Any of these messages may be lost, so each one says it all."""

    received: int  # how many of the worker's reports the orchestrator has
    again: bool  # whether to send the reports after those once more
    moved: tuple[tuple[int, Endpoint], ...]  # the workers that have come back, each with its new endpoint


@dataclass(frozen=True)
class Save:
    """Give all that a checkpoint needs."""


@dataclass(frozen=True)
class Ping:
    """Do nothing. Sending this shows the sender whether the connection stands."""


@dataclass(frozen=True)
class Cancel:
    """End the present request early."""


# `Hello` and `Stop` keep their fields' names in every release, so that any two releases can tell that they differ.
@dataclass(frozen=True)
class Stop:
    """Leave, because the run is over."""

    failure: str | None  # why the run has failed, if it has


# From a worker to the orchestrator.


@dataclass(frozen=True)
class Hello:
    """A worker's first message, which says who it is."""

    edition: str  # as `worker.edition` gives it
    host: str
    pid: int
    card: Endpoint  # how the other workers can reach it
    name: str = ""
    private: tuple[str, ...] = ()  # the names of its private nodes
    scenario: str | None = None  # the fingerprint of a scenario, if the worker insists on that one
    numerics: str = ""  # the fingerprint of its arithmetic


@dataclass(frozen=True)
class Done:
    """The reply to a request that has nothing to tell."""


@dataclass(frozen=True)
class Outlines:
    """The reply to `AskOutlines`."""

    outlines: dict[str, Outline]  # empty if the private file is at fault


@dataclass(frozen=True)
class Rechecked:
    """The reply to `Recheck`."""

    changed: int | None  # the first agent whose functions give other results, if there is one


@dataclass(frozen=True)
class Restored:
    """The reply to `Restore`."""

    packets: tuple[int, int]  # how many packets had been sent by that step, and how many were lost


@dataclass(frozen=True)
class Stepped:
    """The reply to `Advance` and to `Begin`."""

    samples: Floats  # a record for each mark
    seconds: float  # the wall time that the steps took
    fault: Fault | None
    traffic: tuple[int, int, int, int]  # the counts so far of packets, lost packets, frames and bytes
    last_step: Floats  # if asked for: how far each state moved in the last step, and the estimate of its error


@dataclass(frozen=True)
class Health:
    """The reply to `BeginBlindly` and to `AdvanceBlindly`."""

    fault: Fault | None


@dataclass(frozen=True)
class Saved:
    """The reply to `Save`."""

    record: Floats
    links: Floats


@dataclass(frozen=True)
class Latency:
    """How long the frames from one neighbour took to arrive, in wall seconds."""

    peer: int
    median: float
    low: float  # the 5th percentile
    high: float  # the 95th percentile
    staleness: float  # the median, plus the mean time from a frame's arrival to a step that used it
    worst_staleness: float  # the same with the longest such time
    latest: Floats  # the latencies of the most recent frames


@dataclass(frozen=True)
class RanFree:
    """The reply to `RunFree` and to `Survive`."""

    latencies: tuple[Latency, ...]


@dataclass(frozen=True)
class Running:
    """The report of a worker that follows the wall clock, on the steps since its last report."""

    stepped: Stepped
    marks: tuple[int, ...]  # the steps of the samples
    step: int  # the step that the worker has reached
    lag: float  # how far it is behind the clock, in wall seconds
    used: tuple[tuple[int, Ints], ...]  # the frames that these steps used, in the form of `RunFree.script`


@dataclass(frozen=True)
class Numbered:
    """The report of a worker that survives. Its number lets the orchestrator notice a report that was lost."""

    number: int
    running: Running
    # A row for each sample, which marks each agent, and lastly the worker, if it was there since the sample before.
    ran: Mask
    apart: tuple[int, ...]  # the neighbours that the worker had lost in these steps
    disturbed: bool  # whether the worker has lost a neighbour, or has been lost, at any time


@dataclass(frozen=True)
class Waiting:
    """A worker's notice that a neighbour's frame is late."""

    peer: int
    step: int


@dataclass(frozen=True)
class Failure:
    """The reply to a request that could not be carried out."""

    what: str  # the rest of a sentence that begins with the worker's name
    peer: int | None = None  # the neighbour that the worker has lost, if that is the cause
    traceback: str = ""
    interrupted: bool = False  # whether the cause is a KeyboardInterrupt, which the orchestrator raises in its turn


# These are all the requests that a worker answers in a blind run.
BlindRequest = SetPeers | AskOutlines | Load | BeginBlindly | AdvanceBlindly | EndBlindly
Request = BlindRequest | Reload | Retime | Feed | Begin | Recheck | Restore | Advance | RunFree | Survive | Save
Reply = Done | Outlines | Rechecked | Restored | Stepped | Health | Saved | RanFree
ToWorker = Request | Ping | News | Cancel | Stop
FromWorker = Reply | Hello | Running | Numbered | Waiting | Failure

REPLIES: dict[type[Request], type[Reply]] = {
    SetPeers: Done,
    AskOutlines: Outlines,
    Load: Done,
    Reload: Done,
    Retime: Done,
    Feed: Done,
    Begin: Stepped,
    Recheck: Rechecked,
    Restore: Restored,
    Advance: Stepped,
    RunFree: RanFree,
    Survive: RanFree,
    Save: Saved,
    BeginBlindly: Health,
    AdvanceBlindly: Health,
    EndBlindly: Done,
}
TO_WORKER: tuple[type[ToWorker], ...] = get_args(ToWorker)
FROM_WORKER: tuple[type[FromWorker], ...] = get_args(FromWorker)
