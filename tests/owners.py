"""Runs a scenario that `saddlenet split` has divided, with the hub in this process and the workers on loopback."""

import json
from pathlib import Path

import tomli_w
from support import command_json, free_port, start

import saddlenet


def split(scenario, folder="owners"):
    Path("whole.toml").write_text(tomli_w.dumps(saddlenet.Scenario(scenario).document))
    return command_json("split", "whole.toml", "--out", folder)


def free_address():
    return f"tcp://127.0.0.1:{free_port()}"


def run_together(written, *worker_options, status=0, **options):
    """The hub's result, and the own summary of each worker that has kept one."""
    address = free_address()
    kept = {name: Path(written["shared"]).parent / f"kept-{name}" for name in written["private"]}
    workers = [
        start("worker", "--connect", address, "--name", name, "--private", path, "--out", kept[name], *worker_options)
        for name, path in written["private"].items()
    ]
    result = saddlenet.run(written["shared"], listen=address, wait=30, log_level="error", **options)
    for worker in workers:
        _, errors = worker.communicate(timeout=60)
        assert worker.returncode == status, errors
    summaries = {name: folder / "summary.json" for name, folder in kept.items()}
    return result, {name: json.loads(path.read_text()) for name, path in summaries.items() if path.exists()}
