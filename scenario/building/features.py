"""Finds which of the features in `combinations.py` a scenario uses, as far as its tables show."""

from __future__ import annotations

from ..combinations import Feature, Use
from ..document.schema import Document, dotted

GAIN_ROLES = ("primal", "inequality", "equality")


def _features_of_the_algorithm(tables: Document) -> dict[Feature, Use]:
    algorithm = tables.algorithm
    if algorithm.is_rule:
        used = {Feature.RULE: Use()}
    else:
        used = {Feature.PAPER: Use(name=algorithm.preset or "the default preset")}
    if algorithm.preset in ("admm", "choco-sgd"):
        used[Feature.FIXED_GRAPH_RULE] = Use(name=algorithm.preset)
    if algorithm.has_edge_block:
        used[Feature.EDGE_BLOCK] = Use("algorithm.preset" if algorithm.preset else "algorithm.rule.edge")
    if algorithm.params:
        used[Feature.PARAMS] = Use("algorithm.params")
    if algorithm.wait:
        used[Feature.WAIT] = Use("algorithm.wait")
    roles_with_gains = [role for role in GAIN_ROLES if getattr(algorithm, role)]
    if roles_with_gains:
        used[Feature.GAINS] = Use(f"algorithm.{roles_with_gains[0]}")
    return used


def _features_of_the_family(tables: Document) -> dict[Feature, Use]:
    problem = tables.problem
    if problem is None:
        return {}
    used = {Feature.FAMILY: Use(name=problem.kind)}
    own_tables = {dotted("node", name): table for name, table in tables.node.items()}
    for key, table in ({"nodes": tables.nodes} | own_tables).items():
        if table.private:
            used.setdefault(Feature.PRIVATE, Use(f"{key}.private"))
    return used


def features_of_tables(tables: Document) -> dict[Feature, Use]:
    """Return the features that a scenario's tables use, each with the first place where it is used."""
    used = _features_of_the_algorithm(tables) | _features_of_the_family(tables)
    if tables.network.directed:
        used[Feature.DIRECTED] = Use("network.directed")
    if tables.links.direct:
        used[Feature.DIRECT] = Use("links.direct")
    if tables.network.active is not None:
        used[Feature.SWITCHING] = Use("network.active")
        if not tables.algorithm.is_rule:
            used[Feature.CONTINUOUS] = Use()
    if tables.algorithm.is_rule and tables.has_couplings:
        used[Feature.RULE_ON_COUPLINGS] = Use("algorithm")
    optimum = tables.run.optimum
    if not isinstance(optimum, str) or optimum not in ("parts", "whole"):
        used[Feature.GOAL] = Use("run.optimum")
    elif optimum == "whole":
        used[Feature.WHOLE] = Use("run.optimum")
    if isinstance(optimum, str) and optimum == "none":
        used[Feature.NO_OPTIMUM] = Use("run.optimum")
    if tables.has_plant:
        used[Feature.PLANT] = Use("plant" if tables.plant else "problem.kind")
    if tables.event:
        used[Feature.EVENTS] = Use("event")
    if tables.run.horizon is None:
        used[Feature.NO_HORIZON] = Use("run.horizon")
    if not (tables.placement or (tables.problem and tables.problem.areas)):
        used[Feature.NO_PLACEMENT] = Use("placement")
    return used
