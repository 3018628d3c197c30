"""A node: θ is the output of a compensator driven by φ = -∇F(θ) - η - ψ, where η = Σ λ ∇G(θ)."""

from __future__ import annotations

from ..tables import Nodes, Ports
from .compensator import add_states, drive, project_output, recentre_projected
from .jit import kernel
from .moments import book, book_indexed, book_pair, recentre, recentre_one
from .signals import add_rows, add_up, evaluate_all, evaluate_one


@kernel
def begin_nodes(nodes: Nodes) -> None:
    """Add up the states. Without feed-forward, that is θ."""
    add_states(nodes.primal)
    add_states(nodes.local)


@kernel
def form_eta(nodes: Nodes, first: int, last: int) -> None:
    low, high = nodes.constraint_start[first], nodes.constraint_start[last]
    project_output(nodes.local, low, high)
    eta, multiplier = nodes.eta.value, nodes.local.output
    for column in range(nodes.start[first], nodes.start[last]):
        eta[column] = 0.0
    for k in range(nodes.slope_start[low], nodes.slope_start[high]):
        eta[nodes.slope_column[k]] += multiplier[nodes.slope_constraint[k]] * nodes.slope[k]


@kernel
def listen_nodes(nodes: Nodes, ports: Ports) -> None:
    """ψ, ∇F and η at the present θ."""
    if ports.waves:
        add_up(ports.wave_price)
    add_up(ports.psi)
    evaluate_all(nodes.gradients)
    if nodes.constrained:
        evaluate_all(nodes.constraints)
        form_eta(nodes, 0, nodes.count)
    if nodes.heard.size:
        add_up(ports.heard)


@kernel
def phi(nodes: Nodes, column: int) -> float:
    force: float = -nodes.gradient.value[column] - nodes.psi.value[column]
    return force - nodes.eta.value[column] if nodes.constrained else force


@kernel
def node_equation(nodes: Nodes, ports: Ports, node: int, damping: float) -> None:
    """With feed-forward, θ solves θ - Σ ξ - d φ(θ) = 0. This leaves the left side in the primal input."""
    first, last = nodes.start[node], nodes.start[node + 1]
    if ports.waves:
        add_rows(ports.wave_price, ports.wave_start[node], ports.wave_start[node + 1])
    add_rows(ports.psi, first, last)
    evaluate_one(nodes.gradients, node)
    if nodes.constrained:
        for constraint in range(nodes.constraint_start[node], nodes.constraint_start[node + 1]):
            evaluate_one(nodes.constraints, constraint)
        form_eta(nodes, node, node + 1)
    primal, theta = nodes.primal, nodes.theta.value
    for column in range(first, last):
        held_back = damping * ports.kappa[column] * (theta[column] - nodes.previous[column])
        primal.input[column] = (
            theta[column] - primal.summed[column] - primal.d[column] * (phi(nodes, column) - held_back)
        )


@kernel
def drive_nodes(nodes: Nodes, v_primal: float, v_inequality: float, weight: float, length: float) -> None:
    """Set the rates, and book (θ - θ*)·(∇F - ∇F* + η - η*) + d|φ|² and the supply -(θ - θ*)·(ψ - ψ*)."""
    primal = nodes.primal
    for column in range(primal.size):
        primal.input[column] = phi(nodes, column)
    if nodes.implicit:
        for column in range(primal.size):
            nodes.feedforward[column] += weight * primal.input[column] * primal.input[column]
    drive(primal, v_primal, weight, length)
    book_pair(nodes.gradient, nodes.theta, weight)
    book(nodes.psi, nodes.theta, weight)
    if nodes.constrained:
        book(nodes.eta, nodes.theta, weight)
        drive(nodes.local, v_inequality, weight, length)
    book_indexed(nodes.heard, nodes.theta, nodes.heard_column, weight)


@kernel
def recentre_nodes(nodes: Nodes, elapsed: float) -> None:
    for k in range(nodes.heard.size):
        recentre_one(nodes.heard, k, nodes.theta, int(nodes.heard_column[k]), elapsed)
    recentre(nodes.gradient, nodes.theta, elapsed)
    recentre(nodes.eta, nodes.theta, elapsed)
    recentre(nodes.psi, nodes.theta, elapsed)
    recentre(nodes.theta, nodes.theta, elapsed)
    recentre_projected(nodes.local, elapsed)
