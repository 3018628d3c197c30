"""An edge hears ω and answers with a price: μ from ω - r for an equality, λ ∇H(ω) from H(ω) for an inequality.

Behind wave links it hears Σ w/z instead, and ω solves ω + p(ω) Σ 1/z = Σ w/z.
"""

from __future__ import annotations

from ..tables import Edges, Ports
from .compensator import add_states, drive, project_output, recentre_projected
from .jit import kernel
from .moments import book_pair, recentre
from .signals import add_up, evaluate_all, evaluate_one


@kernel
def begin_edges(edges: Edges) -> None:
    add_states(edges.equality)
    add_states(edges.coupling)


@kernel
def offer_equalities(edges: Edges) -> None:
    """With no feed-forward μ is known before ω is."""
    for row in range(edges.equality.size):
        edges.mu.value[row] = edges.equality.summed[row]


@kernel
def answer_equalities(edges: Edges, ports: Ports, v: float) -> None:
    bank, error, mu = edges.equality, edges.error.value, edges.mu.value
    add_up(ports.error)
    if edges.has_target:
        for row in range(bank.size):
            error[row] -= edges.target[row]
    if ports.waves or edges.perturbed:
        for row in range(bank.size):
            held = bank.summed[row] - v if bank.d[row] > 0.0 else bank.summed[row]
            if ports.waves:
                admittance = ports.equality_admittance[row]
                error[row] = (error[row] - admittance * held) / (1.0 + admittance * bank.d[row])
            mu[row] = held + bank.d[row] * error[row]
    else:
        for row in range(bank.size):
            mu[row] = bank.summed[row] + bank.d[row] * error[row]


@kernel
def form_prices(edges: Edges, first: int, last: int) -> None:
    project_output(edges.coupling, first, last)
    for edge in range(first, last):
        for row in range(edges.start[edge], edges.start[edge + 1]):
            edges.price.value[row] = edges.coupling.output[edge] * edges.slope[row]


@kernel
def answer_inequalities(edges: Edges) -> None:
    evaluate_all(edges.constraints)
    form_prices(edges, 0, edges.coupling.size)


@kernel
def edge_equation(edges: Edges, ports: Ports, edge: int) -> None:
    """The left side of an inequality edge's wave equation, left in the place of its price."""
    evaluate_one(edges.constraints, edge)
    form_prices(edges, edge, edge + 1)
    price = edges.price.value
    for row in range(edges.start[edge], edges.start[edge + 1]):
        price[row] = edges.omega.value[row] + ports.coupling_admittance[row] * price[row] - edges.incident[row]


@kernel
def drive_edges(edges: Edges, v_equality: float, v_inequality: float, v: float, weight: float, length: float) -> None:
    """Set the rates, and book d|ω - r|², (ω - r)·(μ - μ*) and (ω - ω*)·(p - p*)."""
    drive(edges.equality, v_equality, weight, length)
    book_pair(edges.mu, edges.error, weight)
    if edges.perturbed:
        for row in range(edges.equality.size):
            edges.cross[row] += weight * edges.error.value[row] * v
            edges.perturbation[row] += weight * v * v
    if edges.coupling.size:
        drive(edges.coupling, v_inequality, weight, length)
        book_pair(edges.price, edges.omega, weight)


@kernel
def recentre_edges(edges: Edges, elapsed: float) -> None:
    recentre(edges.mu, edges.error, elapsed)
    recentre(edges.error, edges.error, elapsed)
    recentre(edges.price, edges.omega, elapsed)
    recentre(edges.omega, edges.omega, elapsed)
    recentre_projected(edges.coupling, elapsed)
