"""Makes the agents that follow a scenario's rule, from the problem that the scenario states.

1. The edges become rows (`edge_rows.py`). If the nodes have only bounds and l1 terms, those are found (`separable.py`).
2. A bundled rule chooses the params that the user left out (`bundled.py`, `coupled_params.py`).
3. The rule's text is compiled for each team (`teams.py`), and checked against the problem (`fitting.py`).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ...agents.problem.model import Model
from ...agents.problem.varying import measurements_in, varies
from ...agents.rules import spectra
from ...agents.rules.followers import links_of_edges, of_the_graph
from ...agents.rules.model import RuleModel
from ...agents.rules.outputs import Separable
from ...agents.rules.tape import LOCAL_SOLVES, OF_END
from ...analysis.certificates.claims import Curvature
from ...analysis.certificates.cost_curvature import Unbounded, curvature_of_costs
from ...numerics.arrays import NO_INTS, Floats, Ints
from ...numerics.functions.batches import Batch, python_functions
from ...numerics.functions.callables import Function
from ...numerics.functions.probe import Probe
from .. import combinations
from ..algorithms.rule import RuleAlgorithm
from ..building.features import GAIN_ROLES, features_of_tables
from ..building.statement import Statement
from ..combinations import Feature, refusal
from ..document.schema import CONSENSUS_RULES, AlgorithmTable, Document, dotted
from ..document.stand_ins import STAND_IN
from ..errors import ScenarioError, suggest
from ..expressions.reading import Uneven
from ..notes import Kind, Note
from ..params.lookup import ParamTable, Sources
from ..readers.graphs.topology import Topology, count_components
from . import bundled, coupled_params, fitting
from .chance import Switching
from .edge_rows import EdgeRows
from .missed_messages import notes_on_switching
from .reading import BUILT_IN
from .separable import separable
from .teams import Surroundings, TeamCompiler, Teams


def check_tables(tables: Document, notes: list[Note]) -> None:
    """Raise an error for tables that do not suit the algorithm, and note what a rule ignores. Nothing is built."""
    algorithm = tables.algorithm
    if algorithm.rule and algorithm.preset:
        raise ScenarioError("It has both a `preset` and a `rule`. Keep one.", key="algorithm")
    combinations.check(features_of_tables(tables))
    if not algorithm.is_rule:
        return
    agents_tables = (tables.nodes, *tables.node.values(), *tables.edge.values())
    ignored = {
        "the agents' own gains": any(getattr(table, role, None) for table in agents_tables for role in GAIN_ROLES),
        "an edge's `start`": any(table.start is not None for table in tables.edge.values()),
        "[perturbation]": bool(tables.perturbation.given()),
        "`interconnection`": tables.network.interconnection != "incidence" and not algorithm.has_edge_block,
    }
    notes += [Note(Kind.IGNORED, f"a rule has no use for {what}") for what, is_given in ignored.items() if is_given]


def _nodes_with_unknown_costs(stated: Statement) -> list[int]:
    """Return the nodes whose costs only the samples tell of: those that are private, and those that have a stand-in."""
    with_a_stand_in = [node for node, cost in python_functions(stated.model.costs).items() if cost is STAND_IN]
    return [*stated.groups.private, *with_a_stand_in]


def follow_rule(
    tables: Document,
    stated: Statement,
    sources: Sources,
    chosen: Mapping[str, float] | None,
    notes: list[Note],
) -> RuleAlgorithm:
    """Return the algorithm in which the agents of a stated problem follow the scenario's rule.

    `chosen` has any params that a bundled rule has chosen before: in a run that is being resumed, or before an event.
    """
    model = stated.model
    algorithm = tables.algorithm
    preset = algorithm.preset
    fitting.check_preset_suits_the_problem(preset, stated)
    rows = EdgeRows(stated)
    simple_or_why_not = _simple_terms(stated)
    simple = simple_or_why_not if isinstance(simple_or_why_not, Separable) else None
    costs, without_a_smooth_part = _smooth_costs(stated)
    start = model.start[stated.epigraphs.own_columns(model)]
    link_node, of_node, of_link = _graph(stated)

    switching = _switching(tables, len(link_node) // 2)
    chance = switching.chance if switching else 1.0

    @cache
    def curvature() -> spectra.Curvature:
        bounds = (simple.lower, simple.upper) if simple else (np.full(len(start), -np.inf), np.full(len(start), np.inf))
        by_node = (each.reshape(model.nodes, -1) for each in (start, *bounds))
        return spectra.curvature(Probe(costs, stated.epigraphs.own_dim), *by_node)

    def safe_params() -> dict[str, float]:
        if preset not in CONSENSUS_RULES:
            return coupled_params.safe_params(str(preset), stated, rows, link_node, of_link)
        if preset == "svl" and (bounds := _bounds_on_curvature(costs, model.nodes, stated.epigraphs.own_dim)):
            return bundled.svl_on_a_graph(*bounds, model.nodes, link_node, chance * of_link[OF_END.index("metropolis")])
        estimate = curvature()
        if stated.plant and all(batch.affine for batch in costs) and len(measurements_in(model)[0]):
            # Such costs curve only through the plant, of which the params know nothing.
            estimate = estimate._replace(largest=1.0, least=1.0)
        if simple is None:
            estimate = coupled_params.as_stiff_as_its_kinks(estimate, stated, rows)
        weight, metropolis, hears, _ = of_link
        graph = bundled.Graph(model.nodes, link_node, weight, metropolis, hears, chance)
        return bundled.safe_params(str(preset), estimate, graph, has_rows=bool(stated.family and stated.family.rows))

    given = _given_params(algorithm)
    if stated.plant and algorithm.rule:
        stated.plant.check_names_are_free(given, "algorithm.params")
    chosen = _chosen_params(algorithm, chosen or {}, safe_params)
    table = algorithm.rule or bundled.rule_for(str(preset), stated)
    params = ParamTable(given | chosen, "algorithm.params", sources, stated.names)
    # The bundled `pi` holds its own values only on direct links. On others, stored checkpoints have no room for that.
    links_alter = _links_may_alter(tables) and bool(tables.links.direct or not preset)
    surroundings = Surroundings(tables.run.seed, links_alter, switching)
    compiler = TeamCompiler(
        table, params, stated, rows, simple, tables.run.record or [], notes, not preset, surroundings
    )
    at_nodes, at_edges = _compile(compiler, preset)
    rule = at_nodes.teams[0].rule
    own_problems = _own_problems(model) if rule.uses(*LOCAL_SOLVES) else None
    # The optimality of θ is found without evaluating the problem, if that has only consensus, bounds and l1 terms.
    pooled = None if stated.tables.coupling else simple
    agents = RuleModel(
        node_dim=stated.epigraphs.own_dim,
        edge_dim=model.edge_dim,
        costs=costs,
        series=model.series,
        node_teams=at_nodes.teams,
        start=start,
        of_node=of_node,
        link_node=link_node,
        link_edge=np.arange(len(link_node)) // 2,
        of_link=of_link,
        edge_teams=at_edges.teams,
        ports=rows.ports if at_edges.teams else None,
        own_problems=own_problems,
        target=rows.target,
        targets=rows.targets,
        records_constraints=bool(stated.groups.private),
        records_time=pooled is None and varies(model),
    )

    rule_name = f"the rule {preset}" if preset else "the rule"
    fitting.check_own_problems_are_used(simple_or_why_not, without_a_smooth_part, at_nodes.used, stated, rule_name)
    fitting.check_edges_are_used(agents, at_nodes.used, stated, rule_name)
    if algorithm.wait and rule.flow:
        raise refusal(Feature.FLOW, Feature.WAIT, "algorithm.wait")
    if tables.network.active is not None and rule.flow:
        raise refusal(Feature.CONTINUOUS, Feature.SWITCHING, "network.active")
    fitting.check_size(agents, stated)
    notes += _notes_on_the_unused(at_nodes.used | at_edges.used, given, stated.topology, rule_name)
    notes += notes_on_switching(rule)
    if "share" in at_nodes.used and rule.uses("other") and count_components(stated.topology) > 1:
        apart = "the graph is in several parts, so the nodes cannot pool their shares of the couplings"
        notes.append(Note(Kind.MODELLING, apart))

    centre = None
    if rule.flow and tables.run.step is None:
        agree_on_everything = (
            stated.tables.network.consensus and not stated.tables.coupling and len(at_nodes.teams) == 1
        )
        centre = np.tile(curvature().centre, model.nodes) if agree_on_everything else start
    return RuleAlgorithm(
        problem=model,
        rule_agents=agents,
        epigraphs=stated.epigraphs,
        private=np.isin(np.arange(model.nodes), _nodes_with_unknown_costs(stated)),
        shapes=stated.shapes,
        separable=pooled,
        given=given,
        chosen=chosen,
        centre=centre,
        port_link=rows.lane_link if at_edges.teams else NO_INTS,
        link_edge=stated.edges.link_edge,
        teams_among=(lambda present: compiler.of_nodes(present).teams) if {"terms", "share"} & at_nodes.used else None,
        assigned=frozenset(at_nodes.names | at_edges.names),
        text="\n".join(text for each in (table, table.edge) if each for text in each.texts().values()),
        direct=bool(tables.links.direct),
    )


def _switching(tables: Document, edges: int) -> Switching | None:
    active = tables.network.active
    if active is None or active == 1 or not edges:
        return None
    return Switching(active, edges, tables.network.directed, tables.run.seed)


def _links_may_alter(tables: Document) -> bool:
    """Whether a sender may ever hold or round a value. Any packets may, since a packet is held for a whole step."""
    own_tables = (table.links for table in tables.edge.values())
    events_set_links = any("links" in key for event in tables.event for key in event.set)
    return bool(tables.links.given().keys() - {"direct", "delay", "bits"}) or any(own_tables) or events_set_links


def _simple_terms(stated: Statement) -> Separable | ScenarioError:
    """Return the nodes' bounds and l1 terms, or else the error that says why `prox` cannot take their problems."""
    try:
        return separable(stated.model, stated.epigraphs, sorted(stated.groups.private), stated.groups.origin)
    except ScenarioError as error:
        return error


def _graph(stated: Statement) -> tuple[Ints, Floats, Floats]:
    """Return the node of each link of the graph, and what `of_the_graph` gives. A Laplacian has no such links."""
    topology = stated.topology
    network = stated.tables.network
    edges = slice(len(topology.source) if network.interconnection == "incidence" else 0)
    link_node, hears = links_of_edges(topology.source[edges], topology.sink[edges], network.directed)
    return link_node, *of_the_graph(len(stated.names), link_node, topology.weight[edges].repeat(2), hears)


def _own_problems(model: Model) -> Model:
    """Return the problem without its edges."""
    return model.only(np.arange(model.agents) < model.nodes)


def _smooth_costs(stated: Statement) -> tuple[tuple[Batch, ...], int | None]:
    """Return the nodes' costs without their kinks, and the first node that has no such smooth part, or None."""
    if not stated.epigraphs.present:
        return stated.model.costs, None
    smooth, without_one = stated.groups.smooth_costs()
    # Python functions have no kinks. They are taken from the model, where the noisy ones have been marked.
    own_dim = stated.epigraphs.own_dim
    python_functions = [
        replace(batch, dim=int(own_dim[batch.members[0]]))
        for batch in stated.model.costs
        if isinstance(batch.form, Function)
    ]
    formulas = [batch for batch in smooth if not isinstance(batch.form, Function)]
    return (*python_functions, *formulas), without_one


def _given_params(algorithm: AlgorithmTable) -> dict[str, Any]:
    """Return the params that the user gave, or raise an error if the rule cannot have one of their names."""
    given = algorithm.params or {}
    known = bundled.params_of(algorithm.preset) if algorithm.preset else None
    for name in given:
        key = dotted("algorithm", "params", name)
        if name in BUILT_IN:
            raise ScenarioError("In a rule this name is built in. Use another.", key=key)
        if known and name not in known:
            raise ScenarioError(f"The rule {algorithm.preset} has no such param. {suggest(name, known)}", key=key)
    return given


def _bounds_on_curvature(costs: Sequence[Batch], nodes: int, dims: Ints) -> Curvature | None:
    """Return the bounds on the curvature that the costs' formulas give, or None unless both are positive."""
    try:
        bounds = curvature_of_costs(costs, nodes, int(dims.max()))
    except Unbounded:
        return None
    return bounds if bounds.least > 0 else None


def _chosen_params(
    algorithm: AlgorithmTable, earlier: Mapping[str, float], choose: Callable[[], dict[str, float]]
) -> dict[str, float]:
    """Return the params of a bundled rule that the user left out. They are chosen unless `earlier` has them all."""
    if not algorithm.preset:
        return {}
    given = algorithm.params or {}
    missing = [name for name in bundled.params_of(algorithm.preset) if name not in given]
    values = earlier if all(name in earlier for name in missing) else choose()
    return {name: values[name] for name in missing}


def _compile(compiler: TeamCompiler, preset: str | None) -> tuple[Teams, Teams]:
    """Return the teams of the nodes, and those of the edges."""
    try:
        return compiler.of_nodes(), compiler.of_edges()
    except Uneven:
        problem = "Their shapes differ between the nodes. Give each one shape at all nodes of one `dim`."
        raise ScenarioError(problem, key="algorithm.params") from None
    except ScenarioError as error:
        # The user did not write a bundled rule's text, so an error in that text must point to the choice of the rule.
        if preset and (error.key or "").startswith("algorithm.rule"):
            raise ScenarioError(f"The rule {preset} does not fit. {error.problem}", key="algorithm.preset") from None
        raise


def _notes_on_the_unused(used: set[str], given: dict[str, Any], topology: Topology, rule_name: str) -> list[Note]:
    """Return a warning for each given param that a rule does not use, and for edge weights that it does not use."""
    # A param may also be used in the expression of another param.
    expressions = " ".join(value for value in given.values() if isinstance(value, str))
    unused = [name for name in given if name not in used and name not in expressions]
    notes = [Note(Kind.IGNORED, f"the rule does not use its param {name}") for name in unused]
    if "weight" not in used and (topology.weight != 1).any():
        instead = "; `mix` takes Metropolis weights, from the degrees alone" if "metropolis" in used else ""
        notes.append(Note(Kind.IGNORED, f"{rule_name} does not use the edges' weights{instead}"))
    return notes
