"""The features that cannot be used together, and why. Any two that are not listed here can.

The refusals, the table in the manual and the tests of both are all made from `REFUSED`. Code that knows which features
are in use passes them to `check`. Code that has found one clash, deep in a build, raises `refusal`.
"""

from __future__ import annotations

from collections.abc import Mapping
from enum import Enum
from functools import lru_cache
from typing import NamedTuple

from .errors import ScenarioError


class Feature(Enum):
    """Something that a scenario, a run or a command may use. Each member's value is its name in the manual."""

    # The algorithm.
    PAPER = "One of the paper's presets"
    RULE = "A rule"
    FLOW = "A rule that is a flow"
    EDGE_BLOCK = "An edge block"
    MESSAGES = "A rule that involves a node's neighbours"
    CONSENSUS_RULE = "A bundled rule for consensus"
    COUPLED_RULE = "`tracking-admm` or `allocation`"
    FIXED_GRAPH_RULE = "`admm` or `choco-sgd`"
    WITHOUT_TERMS = "A rule that has no edge block, and never reads `terms`"
    WITHOUT_PROJECT = "A rule that calls `prox`, or calls neither `project` nor `minimise`"
    WITHOUT_MINIMISE = "A rule that never calls `minimise`, or calls `prox`"
    SMOOTH_PART = "`grad`, `hess`, `argmin` or `prox`"
    PARAMS = "`params` under `[algorithm]`"
    GAINS = "Gains under `[algorithm]`"
    WAIT = "`wait = true`"
    ADAPTIVE = "The preset `adaptive`"
    PERTURBATION = "A `[perturbation]`"
    CONTINUOUS = "The paper's dynamics, or a flow"
    ROUNDS = "A rule in rounds"
    RANDOM = "A rule that draws random numbers"
    SENT = "`sent`, on links that carry packets"
    # The problem.
    SWITCHING = "`active` under `[network]`"
    DIRECTED = "A directed network"
    NO_EDGES = "Nodes that no edges join"
    COUPLING = "A `[coupling]`"
    FAMILY = "A problem family"
    CURVED_COUPLING = "A coupling that is not affine, or whose coefficients vary in time"
    RULE_ON_COUPLINGS = "A rule on a problem with couplings"
    CONSENSUS = "Edges that make their nodes agree"
    NO_CONSENSUS = "`consensus = false`"
    LAPLACIAN_EDGE_BLOCK = "An edge block on the rows of a Laplacian"
    CONSTRAINT = "A constraint at a node"
    GENERAL_CONSTRAINT = "A constraint that is not a bound"
    GENERAL_KINK = "A kink other than `abs` or `norm1` of x"
    INNER_KINK = "A kink that is not simply added to its cost"
    KINK = "A kink"
    VARIES = "A cost or constraint that varies in time"
    PYTHON = "A Python function"
    PRIVATE = "A private node"
    PRIVATE_KINK = "A kink at a private node"
    PLANT = "A plant"
    MEASUREMENT = "A cost or constraint that reads the plant"
    VARYING_PLANT = "A measured plant that reads `t` or a series"
    NO_PLANT_COST = "No `cost` under `[plant]`"
    SPLIT_PLANT = "A physical edge between two workers"
    EVENTS = "Events"
    NO_HORIZON = "No `horizon`"
    NO_STEP = "No `step`, unless the rule goes in rounds"
    OWN_REFERENCE = '`reference = "own"`'
    WHOLE = '`optimum = "whole"`'
    NO_OPTIMUM = '`optimum = "none"`'
    GOAL = '`optimum` given as numbers, or as `"none"`'
    # The links.
    WAVES = "Wave variables"
    DIRECT = "`direct = true`"
    SPARING_LINKS = "A `period`, a `trigger` or a `rate`"
    PACKETS = "Links that carry packets"
    LATE_ROUNDS = "A `delay` on rounds that do not wait"
    WAIT_FOR_VARYING = "`wait = true` with a `varying` delay"
    # How the run is carried out.
    LOCK_STEP = "Lock-step"
    SPEED = "`--speed`"
    SURVIVE = "`--survive`"
    BLIND = "`--blind`"
    RESTARTS = "`--restarts`"
    LISTEN = "`--listen`"
    LAUNCHED = "Workers that saddlenet launches"
    KEYS = "`--key` or `--allow`"
    ADDRESS = "`--address`"
    RAY = "Ray"
    NOT_RAY = "A transport other than Ray's"
    NOT_ZMQ = "A transport other than `zmq`"
    LOCAL = "`--transport local`"
    WORKERS = "`--workers`"
    SEVERAL_WORKERS = "Several workers"
    ONE_WORKER = "One worker"
    NO_PLACEMENT = "No `[placement]`"
    OUT = "`--out`"
    # The commands.
    START = "`saddlenet.start`"
    RESUME = "`resume`"
    STUDY = "A study, such as a sweep"
    MARGIN = "`margin`"
    LINEARISE = "`linearise`"
    CERTIFY = "`certify`, or `tune` by a certificate"
    GAP = "`--gap`"
    TUNE = "`tune`"
    TUNE_FOR_A_MARGIN = "`tune --margin`"
    TUNE_BY_RATE = "`tune --yardstick rate`"
    TUNE_BY_LEDGER = "`tune --yardstick sigma1`"
    BY_PLANT_COST = "`--yardstick plant_cost`"
    VERIFY = "`verify`"


class Refusal(NamedTuple):
    """Two features that cannot be used together, and the message that says so."""

    feature: Feature
    other: Feature  # The error points to the key where this feature is used.
    reason: str  # It may hold `{name}`, which stands for the name of a node, a preset or a family.


class Use(NamedTuple):
    """Where a feature is used."""

    key: str | None = None  # the key in the scenario, or the name of the option
    name: str = ""  # what to put in the place of `{name}` in a message


_USE_A_PRESET = 'Use one of the paper\'s presets, such as "auto".'
_FOR_A_RULE = "This key is for a rule, and {name} is not one. Remove it."
_CONSENSUS_ONLY = "The proofs are for consensus problems with smooth costs"
_EDGES_COMPUTE = "Here the edges compute, so messages end at them, and do not go from node to node."
_TRY_MARGIN = "`saddlenet margin` can still try it."
_PLACEMENT_SAYS = "[placement] says who joins, over zmq. Remove --workers and --transport."
_FREE_NEEDS_ZMQ = "Running free needs the zmq transport, and has no checkpoints to restart from."

F = Feature
REFUSED = (
    Refusal(
        F.PAPER,
        F.DIRECTED,
        "The paper's presets need every edge in both directions. "
        'Remove this key, or use a rule such as preset = "push-diging".',
    ),
    Refusal(F.PAPER, F.PARAMS, _FOR_A_RULE),
    Refusal(F.PAPER, F.WAIT, _FOR_A_RULE),
    Refusal(F.RULE, F.GAINS, "A rule has no gains. Give it `params` instead."),
    Refusal(
        F.WITHOUT_TERMS,
        F.COUPLING,
        "The problem has couplings, which {name} would ignore, since it never reads `terms` and has no edge block. "
        'Use "tracking-admm", "allocation", "dual-ascent" or one of the paper\'s presets.',
    ),
    Refusal(
        F.RULE,
        F.CURVED_COUPLING,
        f"A rule takes only affine couplings, in which only the right-hand side may vary in time. {_USE_A_PRESET}",
    ),
    Refusal(
        F.CONSENSUS_RULE,
        F.NO_CONSENSUS,
        "The rule {name} makes the nodes agree. Remove this key, or use a rule for coupled problems.",
    ),
    Refusal(
        F.COUPLED_RULE,
        F.CONSENSUS,
        "The rule {name} does not make the nodes agree. If the edges only carry messages, add consensus = false.",
    ),
    Refusal(
        F.MESSAGES,
        F.NO_EDGES,
        "This rule needs nodes that edges join. Give `edges`, or a `generator`, and add consensus = false if the nodes "
        "need not agree.",
    ),
    Refusal(F.EDGE_BLOCK, F.DIRECTED, "An edge that computes must hear and answer both its nodes. Remove this key."),
    Refusal(
        F.MESSAGES,
        F.LAPLACIAN_EDGE_BLOCK,
        "The agent of a Laplacian's row cannot pass messages between two neighbours. Remove this key.",
    ),
    Refusal(
        F.WITHOUT_PROJECT,
        F.GENERAL_CONSTRAINT,
        "The node {name} has a general constraint, and prox takes only constant bounds on single components, such as "
        '-1 <= x <= 1. Use project or minimise in its place, as "admm" does, or use one of the paper\'s presets.',
    ),
    Refusal(
        F.WITHOUT_MINIMISE,
        F.GENERAL_KINK,
        "The cost of node {name} has a kink that this rule cannot take. prox takes only c*abs and c*norm1 of x itself, "
        'added to the cost. Use minimise in its place, as "admm" does, or use one of the paper\'s presets.',
    ),
    Refusal(
        F.SMOOTH_PART,
        F.INNER_KINK,
        "The cost of node {name} has a kink inside another function, so it has no smooth part for this rule to take. "
        "Use minimise alone.",
    ),
    Refusal(F.PAPER, F.DIRECT, f'{_EDGES_COMPUTE} Remove this key, or use a rule such as "pi".'),
    Refusal(F.EDGE_BLOCK, F.DIRECT, f"{_EDGES_COMPUTE} Remove this key."),
    Refusal(
        F.CONTINUOUS, F.SWITCHING, "Edges take part in rounds, so this needs a rule in rounds. Use `loss` instead."
    ),
    Refusal(
        F.FIXED_GRAPH_RULE,
        F.SWITCHING,
        'The rule {name} remembers what each neighbour has sent, and needs them all. Use "gradient-tracking" or "svl".',
    ),
    Refusal(F.EDGE_BLOCK, F.SWITCHING, "An edge that computes takes part in every round. Use `loss` instead."),
    Refusal(
        F.SPARING_LINKS,
        F.SWITCHING,
        "A `period`, a `trigger` and a `rate` decide when a link sends, and so does this key. Keep only one of them.",
    ),
    Refusal(
        F.SWITCHING, F.SPEED, "Both ends of an edge must agree on the round, so a graph that switches needs lock-step."
    ),
    Refusal(F.SENT, F.SPEED, "What a node has sent is worked out with its edge, which needs lock-step."),
    Refusal(F.RULE, F.WAVES, "Wave variables are only for the paper's presets. Remove them."),
    Refusal(F.FLOW, F.WAIT, "A flow has no rounds that could wait. Remove this key."),
    Refusal(F.VARIES, F.NO_HORIZON, "A cost or a constraint varies in time, so the run needs an end. Add one."),
    Refusal(
        F.WAIT_FOR_VARYING,
        F.NO_HORIZON,
        "Every round waits for the longest delay of the run, and this delay varies in time. Give the run an end.",
    ),
    Refusal(
        F.FAMILY,
        F.PRIVATE,
        "The nodes of a {name} problem cannot be private, since their costs are made from shared data. "
        "Remove this, and let `saddlenet split` write the problem out.",
    ),
    Refusal(
        F.RULE,
        F.PRIVATE_KINK,
        f"A rule must know the form of each kink, and this node's are private. {_USE_A_PRESET}",
    ),
    Refusal(F.PRIVATE, F.VARIES, "A private cost or constraint cannot vary in time. Remove `t` and any series."),
    Refusal(
        F.LAUNCHED,
        F.PRIVATE,
        "The cost of node {name} is private. "
        "Run with --listen, and start its worker with `saddlenet worker --private FILE`.",
    ),
    Refusal(
        F.LISTEN,
        F.NO_PLACEMENT,
        '--listen needs to know who will join. Add a table such as [placement] alice = ["v1"].',
    ),
    Refusal(
        F.LISTEN,
        F.PYTHON,
        "Python functions never travel over a socket. Use expressions, or let saddlenet launch the workers.",
    ),
    Refusal(
        F.LOCK_STEP, F.SURVIVE, "In lock-step every worker waits for all the others. Add --speed, or use --restarts."
    ),
    Refusal(F.LOCAL, F.SEVERAL_WORKERS, "The local transport is one process. Use zmq for more."),
    Refusal(F.WORKERS, F.LISTEN, _PLACEMENT_SAYS),
    Refusal(F.NOT_ZMQ, F.LISTEN, _PLACEMENT_SAYS),
    Refusal(F.LISTEN, F.RESTARTS, "Workers started by hand cannot be replaced from here. Use `resume`."),
    Refusal(F.LAUNCHED, F.KEYS, "Keys are for workers started by hand. Add --listen."),
    Refusal(F.NOT_RAY, F.ADDRESS, "This is a Ray address. Add --transport ray or ray-zmq."),
    Refusal(F.NOT_ZMQ, F.SPEED, _FREE_NEEDS_ZMQ),
    Refusal(F.RESTARTS, F.SPEED, _FREE_NEEDS_ZMQ),
    Refusal(F.ONE_WORKER, F.SPEED, "Running free needs at least two workers."),
    Refusal(F.WAIT, F.SPEED, "Rounds that wait for their messages cannot run free. Remove one of the two."),
    Refusal(F.START, F.SPEED, "The program that calls `advance` sets the pace, so the workers cannot run free."),
    Refusal(F.START, F.RESTARTS, "A restart would go back past times that the program has seen. Remove this."),
    Refusal(F.BLIND, F.NO_HORIZON, "A blind orchestrator cannot see that the run has converged. Give it a horizon."),
    Refusal(F.BLIND, F.NO_STEP, "A blind orchestrator cannot see which step is short enough. Give the run one."),
    Refusal(
        F.BLIND, F.EVENTS, "At an event the states pass through the orchestrator. Let a param be a series instead."
    ),
    Refusal(F.BLIND, F.PLANT, "A worker's own results leave out the plant. Run without --blind."),
    Refusal(F.BLIND, F.SPEED, "Workers that run free report their samples. Run blind in lock-step."),
    Refusal(F.BLIND, F.RESTARTS, "A restart needs a checkpoint, which would hold every state. Remove this."),
    Refusal(F.RAY, F.BLIND, "Ray's workers have no folder for their own results. Use --listen or --workers."),
    Refusal(F.START, F.BLIND, "The program reads θ through the orchestrator. Remove this."),
    Refusal(F.RESUME, F.BLIND, "A blind run has no checkpoints, since they would hold every state. Run it again."),
    Refusal(F.STUDY, F.BLIND, "A study compares the numbers of its runs, and a blind run gives none. Remove this."),
    Refusal(F.RESUME, F.SPEED, "A free-running run has no checkpoints. Resume in lock-step."),
    Refusal(
        F.SURVIVE, F.NO_HORIZON, "Workers that lose the orchestrator must know when to stop. Give the run a horizon."
    ),
    Refusal(
        F.SURVIVE,
        F.EVENTS,
        "Events need the orchestrator, which --survive must do without. Let a param be a series instead.",
    ),
    Refusal(F.SURVIVE, F.EDGE_BLOCK, "An edge block cannot go on without a lost worker. Use --restarts in lock-step."),
    Refusal(
        F.SURVIVE,
        F.RULE_ON_COUPLINGS,
        "The nodes could not agree on their new shares without the orchestrator. Use one of the paper's presets.",
    ),
    Refusal(
        F.SPLIT_PLANT,
        F.SPEED,
        "The physical edge {name} would join two workers, which must then keep in lock-step. Run without --speed, "
        "or use a [placement] that keeps each connected part of the plant on one worker.",
    ),
    Refusal(
        F.SURVIVE, F.PLANT, "A plant cannot go on without the nodes of a lost worker. Use --restarts in lock-step."
    ),
    Refusal(
        F.MEASUREMENT,
        F.WHOLE,
        "The optimum depends on where the plant comes to rest, so no central solve can find it. Give θ* as numbers.",
    ),
    Refusal(F.VERIFY, F.PLANT, "verify checks the paper's claims, which are not about a plant. Remove this table."),
    Refusal(F.PRIVATE, F.WHOLE, "The optimum of the whole needs every cost, and some are private. Give θ* as numbers."),
    Refusal(
        F.VARIES, F.WHOLE, 'The optimum of the whole must stay where it is. Remove `t` and any series, or use "parts".'
    ),
    Refusal(F.OWN_REFERENCE, F.WHOLE, "The optimum of the whole needs a central solve. Give θ* as numbers."),
    Refusal(F.TUNE, F.NO_OPTIMUM, "Tuning needs an optimum to measure from. Remove this key, or give θ* as numbers."),
    Refusal(F.VERIFY, F.GOAL, "verify checks a run against the problem's own optimum. Remove this key."),
    Refusal(F.MARGIN, F.RANDOM, "A margin needs a rule that comes to rest. Remove its random draws."),
    Refusal(F.MARGIN, F.SWITCHING, "A margin is that of one network. Remove this key."),
    Refusal(F.LINEARISE, F.RANDOM, "A linearisation needs a rule that comes to rest. Remove its random draws."),
    Refusal(F.LINEARISE, F.SWITCHING, "A linearisation is that of one network. Remove this key."),
    Refusal(F.CERTIFY, F.RANDOM, "Random draws are outside the proofs. `compare --seeds` can still try the rule."),
    Refusal(
        F.CERTIFY, F.SWITCHING, "A graph that switches at random is outside the proofs. Remove this, and try --gap."
    ),
    Refusal(F.MARGIN, F.PRIVATE, "A margin needs every cost, and some are private."),
    Refusal(F.MARGIN, F.VARIES, "A margin needs an optimum that stays where it is. Remove `t` and any series."),
    Refusal(F.MARGIN, F.VARYING_PLANT, "A margin needs a plant that comes to rest. Remove `t` and any series."),
    Refusal(F.MARGIN, F.EVENTS, "A margin is that of one network. Remove the events, as with --set event=[]."),
    Refusal(F.CERTIFY, F.PRIVATE, "Private nodes are outside the proofs. Give them any cost, and use --curvature."),
    Refusal(F.CERTIFY, F.VARIES, "The proofs need an optimum that stays where it is. Remove `t` and any series."),
    Refusal(F.CERTIFY, F.EVENTS, "Events are outside the proofs. Remove them, as with --set event=[]."),
    Refusal(F.CERTIFY, F.PLANT, f"A plant is outside the proofs. {_TRY_MARGIN}"),
    Refusal(F.CERTIFY, F.DIRECTED, f"A directed network is outside the proofs. {_TRY_MARGIN}"),
    Refusal(F.CERTIFY, F.COUPLING, f"{_CONSENSUS_ONLY}, and this has couplings. {_TRY_MARGIN}"),
    Refusal(F.CERTIFY, F.NO_CONSENSUS, f"{_CONSENSUS_ONLY}. Remove this key."),
    Refusal(F.CERTIFY, F.KINK, f"{_CONSENSUS_ONLY}, and this has a kink, such as `abs` or `max`. {_TRY_MARGIN}"),
    Refusal(F.CERTIFY, F.CONSTRAINT, f"{_CONSENSUS_ONLY}, and this has constraints. {_TRY_MARGIN}"),
    Refusal(F.CERTIFY, F.PERTURBATION, "A perturbation is outside the proofs. Remove this table."),
    Refusal(F.CERTIFY, F.ADAPTIVE, 'The proofs need fixed gains, and `adaptive` revises them. Use "feedforward".'),
    Refusal(F.CERTIFY, F.WAVES, "Wave variables are outside the proofs. They are stable under any constant delay."),
    Refusal(
        F.CERTIFY,
        F.PACKETS,
        "Links that carry packets, as with loss, jitter, noise or a period, are outside the proofs. "
        "Leave them out, as with --set links={}.",
    ),
    Refusal(
        F.CERTIFY,
        F.LATE_ROUNDS,
        "A rate is proved for messages that arrive within their round. Remove the delay, or add `wait = true`.",
    ),
    Refusal(F.CONTINUOUS, F.GAP, "A gap is for the rate of a rule in rounds. Remove this."),
    Refusal(F.EDGE_BLOCK, F.GAP, "The states of an edge block belong to one graph, so the graph cannot change."),
    Refusal(F.CONTINUOUS, F.TUNE_BY_RATE, "A rate is proved only for a rule in rounds. Use another yardstick."),
    Refusal(F.ROUNDS, F.TUNE_FOR_A_MARGIN, "A delay is proved only for the paper's dynamics and for flows."),
    Refusal(F.LINEARISE, F.PRIVATE, "A linearisation needs every cost, and some are private."),
    Refusal(F.LINEARISE, F.VARIES, "A linearisation needs an optimum that stands still. Remove `t` and any series."),
    Refusal(F.LINEARISE, F.VARYING_PLANT, "A linearisation needs a plant that rests. Remove `t` and any series."),
    Refusal(F.LINEARISE, F.WAVES, "There is no linearisation of links that carry wave variables. Remove them."),
    Refusal(F.TUNE, F.PRIVATE, "Tuning needs every cost, and some are private."),
    Refusal(F.NO_PLANT_COST, F.BY_PLANT_COST, "This needs a `cost` under [plant]. Add one, or use another yardstick."),
    Refusal(F.RULE, F.TUNE_BY_LEDGER, "This is a term of the ledger, and a rule has none. Use another."),
    Refusal(F.VERIFY, F.OUT, "verify makes several runs and keeps none. Remove this, and save one with run."),
)


def _error(row: Refusal, key: str | None, name: str) -> ScenarioError:
    return ScenarioError(row.reason.replace("{name}", name), key=key)


@lru_cache  # Every point of a sweep asks the same.
def _first_clash(some: frozenset[Feature], others: frozenset[Feature]) -> Refusal | None:
    for row in REFUSED:
        if (row.other in others and row.feature in some) or (row.other in some and row.feature in others):
            return row
    return None


def check(some: Mapping[Feature, Use], others: Mapping[Feature, Use] | None = None) -> None:
    """Raise a `ScenarioError` if one of `some` features cannot be used with one of the `others`.

    Without `others`, the features in `some` are checked against each other.
    """
    others = some if others is None else others
    if row := _first_clash(frozenset(some), frozenset(others)):
        used = {**some, **others}
        name = used[row.other].name or used[row.feature].name
        raise _error(row, used[row.other].key, name)


def refusal(feature: Feature, other: Feature, key: str | None = None, name: str = "") -> ScenarioError:
    """Return the error for two features that `REFUSED` lists, in this order. `key` and `name` are as in `Use`."""
    row = next(row for row in REFUSED if (row.feature, row.other) == (feature, other))
    return _error(row, key, name)


def manual_table() -> str:
    """Return the manual's table of all the refusals, in Markdown."""
    lines = ["| This | cannot be used with this | The message says |", "| --- | --- | --- |"]
    for row in REFUSED:
        reason = row.reason.replace("{name}", "NAME").replace("*", r"\*").replace("[", r"\[")
        lines.append(f"| {row.feature.value} | {row.other.value} | {reason} |")
    return "\n".join(lines) + "\n"
