"""The scenario format, as pydantic models. `validation.py` checks a document against them.

Each key's description serves as its documentation, and as the remedy in its errors. The JSON schema is generated from
the descriptions and from the tables' docstrings.
"""

from __future__ import annotations

import re
from typing import Annotated, Any, Literal, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, InstanceOf
from pydantic.json_schema import GenerateJsonSchema, SkipJsonSchema

from ...numerics.functions.callables import Function

FORMAT = 1
MAX_DIM = 2_000
MAX_PERIODS = 10_000
MAX_STORES = 100_000

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Name = str | int
Expression = str | float
Callable = SkipJsonSchema[InstanceOf[Function]]
# The contents of a param's list or table are checked when the param is read. For large data that is far quicker.
Param = Expression | list[Any] | dict[str, Any] | SkipJsonSchema[InstanceOf[np.ndarray]]
Coefficient = float | list[float] | list[list[float]] | str
Start = Expression | list[Expression]
Generator = Literal[
    "ring", "path", "star", "grid", "complete", "random-regular", "erdos-renyi", "small-world", "scale-free"
]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
PaperPreset = Literal["standard", "auxiliary", "feedforward", "auto", "adaptive"]
MAX_QUEUE = 100_000

ConsensusRule = Literal[
    "dgd", "extra", "nids", "gradient-tracking", "aug-dgm", "admm", "push-diging", "pi", "svl", "choco-sgd", "push-pull"
]
BundledRule = Literal[ConsensusRule, "tracking-admm", "allocation", "dual-ascent"]
CONSENSUS_RULES: tuple[str, ...] = get_args(ConsensusRule)
BUNDLED_RULES: tuple[str, ...] = get_args(BundledRule)


_OWN_PARAMS = "Names to numbers, vectors, matrices, expressions, files, series or inputs."


def key(description: str, default: Any = None) -> Any:
    """Declare a key of a table. A default of `...` makes the key required."""
    return Field(default, description=description)


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)

    def given(self) -> dict[str, Any]:
        """Return the keys that the user set, with their values."""
        return {name: value for name in self.model_fields_set if (value := getattr(self, name)) is not None}


class GainsTable(Table):
    b: Annotated[list[Positive], Field(min_length=1, max_length=64)] | Positive | None = key(
        "The gains b₁, b₂, ...: a list of positive numbers."
    )
    a: list[Positive] | Positive | None = key("The poles a₂, a₃, ...: positive, increasing, and one fewer than `b`.")
    d: NonNegative | None = key("The feed-forward: a number, 0 or more.")
    b_scale: Positive | None = key("A positive factor on every b, to adjust the `auto` preset.")
    d_scale: NonNegative | None = key("A factor on d, 0 or more, to adjust the `auto` preset.")


class WavesTable(Table):
    impedance: Positive | None = key("The impedance z: a positive number. 1, or the edge's own scale under `auto`.")
    bandwidth: Positive | None = key("The filter's bandwidth: a positive number, 5 by default.")


class DelayMatrixTable(Table):
    matrix: str = Field(description="The path of a square matrix of measured times, with a row for each node.")
    unit: Literal["s", "ms", "us"] = key('The unit of those times: "s" (default), "ms" or "us".', "s")
    round_trip: bool = key("true if they are the times there and back, which are then halved.", False)


class LinkTable(Table):
    delay: NonNegative | Literal["distance"] | Annotated[str, Field(pattern=r"\bt\b")] | DelayMatrixTable | None = key(
        'The simulated time, 0 or more, for one direction of a link; or "distance"; or an expression in `t`; '
        "or { matrix, unit, round_trip }."
    )
    fallback: NonNegative | None = key('The delay, 0 or more, where "distance" finds no length, or a `matrix` no time.')
    period: Positive | None = key("The time between packets: a positive number. One step by default.")
    jitter: NonNegative | None = key("A uniform extra delay from 0 to this time, which is 0 or more.")
    loss: Annotated[float, Field(ge=0, le=1)] | None = key("The probability that a packet is lost, from 0 to 1.")
    burst: Annotated[float, Field(ge=1)] | None = key("The mean length of a run of losses, in packets: 1 or more.")
    outages: list[Annotated[list[NonNegative], Field(min_length=2, max_length=2)]] | None = key(
        "Times in which every packet sent is lost: a list of [from, to]."
    )
    quantum: NonNegative | None = key("Values are rounded to multiples of this number, 0 or more.")
    varying: Expression | None = key("Extra delay, as an expression in `t`, the time at which a packet is sent.")
    noise: NonNegative | None = key("The standard deviation, 0 or more, of Gaussian noise on each number in a packet.")
    trigger: NonNegative | str | None = key(
        "Send only on a change of more than this: a number, 0 or more, or an expression in `t`."
    )
    trace: str | None = key("The path of measured one-way latencies (CSV), or of the output of ping.")
    rate: Positive | None = key("The bits that a link can send in a unit of time: a positive number.")
    queue: Annotated[int, Field(ge=0, le=MAX_QUEUE)] | None = key(
        f"With a `rate`, how many packets may wait: a whole number from 0 to {MAX_QUEUE:,}, and 10 by default."
    )
    bits: Positive | None = key("The bits in one number: a positive number, 64 by default.")
    waves: bool | WavesTable | None = key("Wave variables: true, or { impedance, bandwidth }.")


class AllLinksTable(LinkTable):
    direct: bool | None = key("true if the keys act once between two neighbours, and not on each of two links.")


class EdgeLinksTable(LinkTable):
    to_edge: dict[str, LinkTable] | None = key("A node's name to the settings of the direction from it to this edge.")
    to_node: dict[str, LinkTable] | None = key("A node's name to the settings of the direction from this edge to it.")


class NetworkTable(Table):
    edges: list[Annotated[list[Name | float], Field(min_length=2, max_length=3)]] | None = key(
        "A list of [source, sink] or [source, sink, weight], each a consensus edge named source->sink."
    )
    consensus: bool = key(
        "false if the nodes' θ need not agree, so that the edges only carry a rule's messages. true by default.", True
    )
    directed: bool = key("true if only the sink of an edge hears its source. Only a rule runs on such a graph.", False)
    active: Annotated[float, Field(gt=0, le=1)] | Literal["gossip"] | None = key(
        'The chance, above 0 and at most 1, that an edge takes part in a round; or "gossip", for one edge at a time.'
    )
    weight: str | None = key("The name of the attribute, in a `file` or a `graph`, that holds the edges' weights.")
    nodes: list[Name] | None = key("A list of node names, which fixes their order.")
    generator: Generator | None = key("The kind of graph to generate.")
    size: Annotated[int, Field(ge=1)] | None = key("The number of nodes: a whole number, 1 or more.")
    degree: Annotated[int, Field(ge=1)] | None = key("The mean degree of a random graph: a whole number, 4 by default.")
    probability: Annotated[float, Field(ge=0, le=1)] | None = key(
        "From 0 to 1: the chance of each edge for erdos-renyi, or of rewiring for small-world."
    )
    seed: Seed | None = key("The seed of a random graph, a whole number from 0. By default, that of [run].")
    file: str | None = key(
        "The path of an edge list or an adjacency matrix, or of a GraphML, GML, node-link JSON, Pajek, TGF, "
        "Matrix Market, SNDlib, TNTP or Rocketfuel file."
    )
    format: Literal["edge-list", "adjacency-matrix"] | None = key(
        '"edge-list" or "adjacency-matrix", for a `file` that could be either. Detected by default.'
    )
    graph: SkipJsonSchema[Any] = key("From Python, a networkx graph.")
    component: Literal["largest"] | None = key('"largest" takes one part of a disconnected graph.')
    interconnection: Literal["incidence", "laplacian"] = key('"incidence" (default) or "laplacian".', "incidence")


class NodeTable(Table):
    cost: Expression | Callable | None = key(
        "An expression in `x`, or `x[0]`, `x[1]`, ...; from Python, also a saddlenet.Function."
    )
    constraints: list[str | Callable] | str | Callable | None = key(
        "A list of convex constraints in `x`, each with <=, >= or an affine ==."
    )
    dim: Annotated[int, Field(ge=1, le=MAX_DIM)] | None = key(
        f"The components of θ: a whole number from 1 (default) to {MAX_DIM}."
    )
    start: Start | None = key(
        "A number (0 by default), a list of `dim` numbers, or an expression in `i` and the params."
    )
    params: dict[str, Param] | None = key(_OWN_PARAMS)
    curvature: list[Positive] | Positive | None = key(
        "The scale that `auto` takes for the cost's second derivative: positive."
    )
    private: bool | None = key("true if the cost and constraints are in the hosting worker's own file.")
    primal: GainsTable | None = key("Gains of the primal role: { b, a, d }.")
    inequality: GainsTable | None = key("Gains for the node's constraints: { b, a, d }.")


class NodesTable(NodeTable):
    params: dict[str, Param] | str | None = key(  # type: ignore[assignment]
        "Names to a number, an expression in `i`, a list, table or file with one value per node, or { shared = ... }; "
        "or the path of a CSV, .npz or .mat file."
    )
    seed: Seed | None = key("The seed of random params and starts, a whole number from 0. By default, that of [run].")


class EdgeTable(Table):
    start: Start | None = key(
        "The first state of the price: a number (0 by default), or a list with one per component."
    )
    equality: GainsTable | None = key("Gains if the edge is an equality: { b, a, d }.")
    inequality: GainsTable | None = key("Gains if the edge is an inequality: { b, a, d }.")
    links: EdgeLinksTable | None = key("A table like [links], for this edge's links.")
    params: dict[str, Param] | None = key(_OWN_PARAMS)


class CouplingTable(EdgeTable):
    terms: Annotated[dict[str, Coefficient], Field(min_length=1)] | Coefficient = key(
        "Node names to coefficients, or one for all: a number, a matrix as a list of rows, or an expression.",
        ...,
    )
    constraint: str | Callable = key(
        "A convex constraint in `w`, or `w[0]`, `w[1]`, ..., with <=, >= or an affine ==.", ...
    )


class BlocksTable(Table):
    start: str | None = key("Statements, one to a line, that give the states their first values.")
    round: str | None = key("Statements that are run once a step.")
    flow: str | None = key("In the place of `round`: statements that give the states' rates, as in x' = -grad(x).")

    def texts(self) -> dict[str, str]:
        """Return the text of each block that is given, with `start` first."""
        return {name: text for name in ("start", "round", "flow") if (text := getattr(self, name)) is not None}


class RuleTable(BlocksTable):
    edge: BlocksTable | None = key("A table: what each edge agent computes, as a `start` and a `round` or a `flow`.")


class PlantTable(Table):
    start: str | None = key("Statements, one to a line, that give the plant's states their first values.")
    flow: str | None = key("Statements that give the states' rates, as in heat' = x - heat, and other values.")
    cost: Expression | None = key("An expression that each node integrates. The sum is `metrics.plant_cost`.")
    params: dict[str, Param] | None = key("The plant's names, each for a number or a value per node as under [nodes].")
    network: NetworkTable | None = key("A table like [network]: the physical edges. By default, those of [network].")
    step: Positive | None = key("The plant's own step beside a rule in rounds: a positive number. Chosen if absent.")


class AlgorithmTable(Table):
    preset: Literal[PaperPreset, BundledRule] | None = key(
        '"standard", "auxiliary", "feedforward" (default), "auto" (default under [problem]), '
        '"adaptive" (default for dc-opf), or a bundled rule: '
        f"{', '.join(BUNDLED_RULES)}."
    )
    rule: RuleTable | None = key("A table: your own algorithm, as a `start` and a `round` or a `flow`.")
    params: dict[str, Param] | None = key("A rule's names, each for a number or for a value per node as under [nodes].")
    wait: bool = key("true if a rule's round waits for its messages.", False)
    primal: GainsTable | None = key("Gains of the nodes: { b, a, d }, over the preset key by key.")
    inequality: GainsTable | None = key("Gains of every inequality: { b, a, d }.")
    equality: GainsTable | None = key("Gains of every equality edge: { b, a, d }.")

    @property
    def is_rule(self) -> bool:
        """Whether the algorithm is a rule, bundled or the user's own, and not one of the paper's presets."""
        return self.rule is not None or self.preset in BUNDLED_RULES

    @property
    def has_edge_block(self) -> bool:
        """Whether the algorithm is a rule whose edges compute prices."""
        return self.preset == "dual-ascent" or (self.rule is not None and self.rule.edge is not None)


class PerturbationTable(Table):
    primal: Expression | None = key("v(t), an expression in `t`, added to the nodes' auxiliary controls.")
    inequality: Expression | None = key("v(t) for the auxiliary controls of inequalities.")
    equality: Expression | None = key("v(t) for the auxiliary controls of equality edges.")
    feedforward: Expression | None = key("v(t) for the feed-forward of equality edges.")


class RunTable(Table):
    horizon: Positive | None = key("Run to exactly this positive time. If absent, run until converged.")
    tolerance: Positive = key("The KKT residual that counts as converged: positive, 1e-6 by default.", 1e-6)
    accuracy: Annotated[float, Field(gt=0, lt=1)] = key(
        "The share of the first error at which `to_accuracy` is read: between 0 and 1, 1e-4 by default.", 1e-4
    )
    step: Positive | None = key("The time step: a positive number. If absent, it is chosen for you; a round lasts 1.")
    method: Literal["rk4", "heun", "euler"] = key('"rk4" (default), "heun" or "euler".', "rk4")
    sample: Positive | None = key("The time between recorded samples: a positive number.")
    packet_period: Positive | None = key(
        "The time between packets on links with `loss`, `jitter`, `noise` or `trace` and no `period`: positive. "
        "The first step by default."
    )
    seed: Seed = key("The seed of every draw: a whole number, 0 (default) or more.", 0)
    reference: Literal["auto", "own", "central"] = key(
        '"auto" (default); "own" never to solve centrally; or "central" always to.', "auto"
    )
    optimum: Param = key(
        'What the run is judged against: "parts" (default), "whole", "none", or θ* itself, written as a param under '
        "[nodes].",
        "parts",
    )
    record: list[str] | None = key("A list of the names to record. By default, all the states, if they fit.")
    max_steps: Annotated[int, Field(ge=1, le=10**12)] | None = key(
        "The cap on a run without a horizon: a whole number of steps."
    )
    driven: bool | None = key("true in the scenario that `saddlenet.start` saves, so that a run repeats that one.")


class StoreTable(Table):
    bus: int = key("The number of the store's bus.", ...)
    mw: NonNegative = key("The most power that it can draw or give, in MW: 0 or more.", ...)
    mwh: NonNegative = key("The most energy that it can hold, in MWh: 0 or more.", ...)
    efficiency: Annotated[float, Field(gt=0, le=1)] = key(
        "The share of the energy that is kept, each way: above 0 and at most 1, and 0.95 by default.", 0.95
    )


class ProblemTable(Table):
    kind: Literal["dispatch", "dc-opf", "frequency", "congestion", "regression"] = key(
        '"dispatch", "dc-opf", "frequency", "congestion" or "regression".', ...
    )
    case: str | dict[str, Any] | None = key(
        "Dispatch, dc-opf and frequency: the path of a MATPOWER case, or a table of its fields."
    )
    load: Param | None = key(
        "A factor on every bus's demand: a number, an expression in `t`, a series, or one for each period."
    )
    periods: Annotated[int, Field(ge=1, le=MAX_PERIODS)] | None = key(
        f"Dispatch and dc-opf: the periods of an hour, a whole number from 1 to {MAX_PERIODS:,}."
    )
    ramp: NonNegative | None = key("One number, 0 or more: the share of PMAX by which a unit may change in a period.")
    storage: Annotated[list[StoreTable], Field(max_length=MAX_STORES)] | None = key(
        "A list of stores, such as [{ bus = 4, mw = 20, mwh = 80 }]. Each may have an `efficiency` too."
    )
    areas: str | dict[str, Name | list[Name]] | None = key(
        'A worker for each area of a grid: "case", a table from areas to lists of buses, or a file of buses and areas.'
    )
    convention: Literal["matpower", "powermodels"] = key('Dc-opf: "matpower" (default) or "powermodels".', "matpower")
    machines: str | None = key("Frequency: the path of a table of machines, or of a PSS/E .dyr file.")
    control: Literal["distributed", "primary"] = key(
        'Frequency: "distributed" (default), or "primary" for the governors alone.', "distributed"
    )
    nominal: Positive = key("Frequency: the nominal frequency in Hz, 60 by default.", 60.0)
    flows: list[Annotated[list[Name | float], Field(min_length=2, max_length=3)]] | None = key(
        "Congestion: a list of [source, sink] or [source, sink, demand]. By default, the file's demands."
    )
    capacity: Positive | None = key("Congestion: every link's capacity, a positive number. By default, the file's.")
    alpha: NonNegative = key("Congestion: the fairness, 0 or more. 1 (default) is proportional.", 1.0)
    weights: Literal["demand", "equal"] = key('Congestion: "equal" (default) or "demand".', "equal")
    data: str | None = key("Regression: the path of a CSV table or a LIBSVM file.")
    target: Name | None = key('Regression: the name or number of the column to predict, "target" by default.')
    features: list[Name] | None = key("Regression: a list of the columns to fit. By default, all the others.")
    loss: Literal["squared", "logistic", "hinge"] = key(
        'Regression: "squared" (default), "logistic" or "hinge".', "squared"
    )
    ridge: NonNegative = key("Regression: the weight of the squared penalty, 0 or more; 1 by default.", 1.0)
    l1: NonNegative = key("Regression: the weight of the l1 penalty, 0 (default) or more.", 0.0)
    standardize: bool = key("Regression: true (default) to z-score each column.", True)
    header: bool | None = key("Regression: true or false, for a first row of names. Detected by default.")
    categorical: list[Name] | None = key("Regression: a list of columns to take as categories, beside those of words.")
    missing: Literal["refuse", "drop"] = key('Regression: "refuse" (default) or "drop" rows with gaps.', "refuse")
    split: Literal["even", "label"] = key(
        'Regression: "even" (default), or "label" to sort rows by the target.', "even"
    )


class EventTable(Table):
    at: NonNegative = key("The time of the event: a number, 0 or more.", ...)
    set: dict[str, Any] = key("Dotted keys of params, gains or links, to their new values.", {})
    leave: list[Name] | Name = key("A list of the nodes and edges that leave.", [])
    join: list[Name] | Name = key("A list of the nodes and edges that come back.", [])


class Document(Table):
    """A saddlenet scenario."""

    version: Literal[1] = key("The format's version: 1.", FORMAT)
    network: NetworkTable = key("A table: the nodes and the consensus edges.", NetworkTable())
    nodes: NodesTable = key("A table: what all nodes share.", NodesTable())
    node: dict[str, NodeTable] = key("Tables [node.NAME]: one node's own keys.", {})
    edge: dict[str, EdgeTable] = key('Tables [edge."A->B"]: one edge\'s own keys.', {})
    coupling: dict[str, CouplingTable] = key("Tables [coupling.NAME]: an edge that constrains several nodes.", {})
    algorithm: AlgorithmTable = key("A table: a preset and its gains, or a rule.", AlgorithmTable())
    plant: PlantTable | None = key("A table: the physical process that the algorithm drives and measures.")
    perturbation: PerturbationTable = key("A table: departures from the optimal controller.", PerturbationTable())
    links: AllLinksTable = key("A table: delay and loss on every link.", AllLinksTable())
    run: RunTable = key("A table: the horizon, the step and the samples.", RunTable())
    problem: ProblemTable | None = key("A table: a problem family.")
    event: list[EventTable] = key("Tables [[event]], in order of time: what changes during the run.", [])
    placement: dict[str, list[Name]] = key("A worker's name to the list of agents that it hosts.", {})

    @property
    def has_plant(self) -> bool:
        """Whether the scenario has a plant, of its own or from its problem family."""
        return self.plant is not None or (self.problem is not None and self.problem.kind == "frequency")

    @property
    def has_plant_cost(self) -> bool:
        """Whether the scenario's plant has a `cost`. That of the frequency family always does."""
        if self.problem is not None and self.problem.kind == "frequency":
            return True
        return self.plant is not None and self.plant.cost is not None

    @property
    def has_couplings(self) -> bool:
        """Whether the scenario has couplings, of its own or from its problem family."""
        return bool(self.coupling) or (self.problem is not None and self.problem.kind != "regression")


class _ForToml(GenerateJsonSchema):
    """TOML has no null, and a key needs no title beside its description."""

    def nullable_schema(self, schema: Any) -> Any:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: Any) -> Any:
        simple = isinstance(schema.get("default"), str | int | float)
        return super().default_schema(schema) if simple else self.generate_inner(schema["schema"])

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def json_schema() -> dict[str, Any]:
    """Return the format as a JSON schema, with which editors can complete and check scenarios."""
    schema = Document.model_json_schema(schema_generator=_ForToml)
    return {"$schema": "https://json-schema.org/draft/2020-12/schema"} | schema


def dotted(*parts: str | int) -> str:
    """Return a key as it would be typed, such as event[0].at or edge."A->B".start."""
    text = ""
    for part in parts:
        if isinstance(part, int):
            text += f"[{part}]"
        elif re.fullmatch(r"[\w-]+", part):
            text += f".{part}"
        else:
            text += f'."{part}"'
    return text.lstrip(".")


def table_in(annotation: Any) -> type[Table] | None:
    """Return the class of table that a key's type holds, directly or in a list, dict or union, or else None."""
    if isinstance(annotation, type) and issubclass(annotation, Table):
        return annotation
    return next(filter(None, map(table_in, get_args(annotation))), None)
