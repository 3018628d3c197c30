"""Runs the benchmarks named on the command line, or all but the kills, and prints a Markdown table."""

from __future__ import annotations

import sys

from . import certificates, coupled, driving, kernel, kills, parallel, plant, random_rules, rules, sizes, small, solvers

# Each benchmark is a function that yields rows of the table.
BENCHMARKS = {
    "c": kernel.against_c,
    "scipy": solvers.against_scipy,
    "jitcdde": solvers.against_jitcdde,
    "delays": kernel.delays,
    "shuffled": kernel.shuffled_grid,
    "logistic": kernel.logistic_gradient,
    "shapes": kernel.many_shapes,
    "one": small.one_run,
    "diffrax": small.against_diffrax,
    "map": small.delay_and_loss,
    "compile": kernel.compiles_once,
    "numpy": rules.against_numpy,
    "choco": random_rules.choco_against_numpy,
    "switching": random_rules.switching,
    "tvopt": rules.against_tvopt,
    "cvxpy": coupled.against_cvxpy,
    "control": plant.against_python_control,
    "exchange": parallel.exchange,
    "disropt": parallel.against_disropt,
    "ray": parallel.on_ray,
    "workers": parallel.two_workers,
    "model": parallel.cost_model,
    "each": parallel.a_process_each,
    "start": sizes.start_up,
    "large": sizes.large_networks,
    "dense": sizes.dense_quadratics,
    "families": sizes.families,
    "opf": sizes.power_flow,
    "day": sizes.days_ahead,
    "certify": certificates.large_rings,
    "events": sizes.many_events,
    "driving": driving.cycles,
    "watching": driving.watching,
    "checkpoints": kills.checkpoints,
    "kills": kills.kills,
}


def main() -> None:
    names = sys.argv[1:] or [name for name in BENCHMARKS if name != "kills"]
    if unknown := set(names) - BENCHMARKS.keys():
        raise SystemExit(f"There is no benchmark {min(unknown)!r}. Use any of: {' '.join(BENCHMARKS)}.")
    print("| Name | Measure | Figure |\n| --- | --- | --- |")
    for name in names:
        for row in BENCHMARKS[name]():
            print(f"| `{name}` | {row.measure} | {row.figure} |", flush=True)


if __name__ == "__main__":
    main()
