"""Wait for a Ray cluster's hosts, then run a saddlenet command on them.

ray submit deploy/cluster.yaml deploy/submit.py -- run study/paper.toml --workers 2 --out runs/paper
ray job submit --working-dir study -- python -m saddlenet.deploy.submit run paper.toml --out '~/runs/paper'
"""

# `ray submit` uploads this file alone, so it imports nothing from the package.

from __future__ import annotations

import argparse
import importlib.util
import logging
import os
import sys
import time
from pathlib import Path
from typing import NoReturn

FAILED = 4
_ON_WORKERS = ("run", "resume", "compare", "verify", "sweep")


def fail(problem: str) -> NoReturn:
    print(f"Error: {problem}", file=sys.stderr)
    sys.exit(FAILED)


def promised_hosts() -> int:
    """The head, and the least number of workers in the file that `ray up` left on it."""
    import yaml

    try:
        cluster = yaml.safe_load((Path.home() / "ray_bootstrap_config.yaml").read_text(encoding="utf-8"))
    except OSError:
        return 1
    return 1 + sum(int(kind.get("min_workers", 0)) for kind in cluster.get("available_node_types", {}).values())


def wait_for_hosts(wanted: int, seconds: float) -> str:
    """Gives the cluster's address. `ray up` returns before the workers have joined."""
    import ray

    try:
        address = str(ray.init("auto", logging_level=logging.ERROR, log_to_driver=False).address_info["gcs_address"])
    except ConnectionError as error:
        fail(f"No Ray cluster answers on this machine. Start one with `ray up`. ({error})")
    deadline, seen = time.monotonic() + seconds, 0
    try:
        while len(up := sorted(node["NodeManagerAddress"] for node in ray.nodes() if node["Alive"])) < wanted:
            if time.monotonic() > deadline:
                remedy = "`ray monitor CLUSTER_FILE` shows why; or lower --hosts, or raise --deadline."
                fail(f"Only {len(up)} of {wanted} hosts joined within {seconds:g} s: {', '.join(up)}. {remedy}")
            if len(up) != seen:
                print(f"Waiting for hosts: {len(up)} of {wanted} are up.", file=sys.stderr, flush=True)
            seen = len(up)
            time.sleep(0.5)
    finally:
        ray.shutdown()  # This only leaves the cluster.
    return address


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--hosts", type=int, help="how many to wait for; by default, as in the cluster file")
    parser.add_argument("--deadline", type=float, default=600.0, metavar="SECONDS", help="for them; 600 by default")
    parser.add_argument("command", help="a saddlenet command, such as run or sweep")
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="its arguments; --transport is ray-zmq by default")
    given = parser.parse_args()
    # The folder that we were uploaded to may hold anything, even a folder named saddlenet.
    del sys.path[: 0 if sys.flags.safe_path else 1]
    for package in ("ray", "saddlenet"):
        if importlib.util.find_spec(package) is None:
            fail(f"{package} is not installed for {sys.executable}. Build the wheel, and run `ray up` again.")
    # `ray job submit` quotes every argument, so no shell has expanded a ~.
    arguments = [given.command, *map(os.path.expanduser, given.arguments)]
    if given.command in _ON_WORKERS and not any(each.partition("=")[0] == "--transport" for each in arguments):
        arguments += ["--transport", "ray-zmq"]
    address = wait_for_hosts(given.hosts or promised_hosts(), given.deadline)
    command = [sys.executable, "-P", "-m", "saddlenet", *arguments]
    os.execve(sys.executable, command, os.environ | {"RAY_ADDRESS": address})


if __name__ == "__main__":
    main()
