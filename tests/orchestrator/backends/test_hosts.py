"""Workers started by hand on three hosts, each with a private cost, and an orchestrator on a fourth."""

import json
import shlex
import shutil
import statistics
import sys
import time
import tomllib
from pathlib import Path

import pytest
from day_ahead import day_ahead
from hosts import Network, finish, require
from owners import split
from pypower import api
from support import PAPER_OPTIMUM, logged, wait_for

import saddlenet

pytestmark = pytest.mark.cluster

NODES = {"alice": ("v1", "(x - 0.5)^2"), "bob": ("v2", "exp(-0.5*x)"), "carol": ("v3", "-log(x)")}
SHARED = """
[network]
edges = [["v1", "v2"], ["v1", "v3"], ["v2", "v3"]]

[node]
v1 = { private = true, start = 2.0 }
v2 = { private = true, start = 3.0 }
v3 = { private = true, start = 1.0 }

[placement]
alice = ["v1"]
bob = ["v2"]
carol = ["v3"]

[run]
step = 0.01
"""
LISTEN = "--listen tcp://hub:5555 --key keys/hub.key_secret --allow keys --json"
SADDLENET = f"{shlex.quote(sys.executable)} -P -m saddlenet"


@pytest.fixture
def network(tmp_path):
    """Each host makes its own keys, and only the public ones are carried over."""
    require("nft")
    with Network(tmp_path, "hub", *NODES) as made:
        hub = made["hub"]
        for name in ("hub", *NODES):
            made[name].environment["PYTHONPATH"] = str(Path(saddlenet.__file__).parent.parent)
            made[name].run(f"{SADDLENET} keygen {name}")
        (hub.home / "shared.toml").write_text(SHARED)
        for name, (node, cost) in NODES.items():
            (made[name].home / "mine.toml").write_text(f'[node.{node}]\ncost = "{cost}"\n')
            shutil.copy(made[name].home / "keys" / f"{name}.key", hub.home / "keys")
            shutil.copy(hub.home / "keys" / "hub.key", made[name].home / "keys")
        yield made


def worker(network, name, more=""):
    keys = f"--key keys/{name}.key_secret --server-key keys/hub.key"
    return network[name].start(f"{SADDLENET} worker --connect tcp://hub:5555 {keys} --private mine.toml {more}")


def everyone(network, command, more=""):
    workers = {name: worker(network, name, more) for name in NODES}
    return network["hub"].start(f"{SADDLENET} {command} {LISTEN} {more}"), workers


def summary_of(run, workers, status=0):
    summary = json.loads(finish(run, status).stdout)
    for each in workers.values():
        finish(each, status, 60)
    return summary


def test_three_private_costs_in_any_order_and_one_behind_a_forwarded_port(network):
    hub, carol, outside = network["hub"], network["carol"], "10.213.0.100"
    forward = f"ip daddr {outside} tcp dport 7100 dnat to {carol.address}:7000"
    carol.run(f"ip address add {outside}/24 dev eth0")
    carol.run(f"nft 'table ip router {{ chain in {{ type nat hook prerouting priority -100; {forward}; }}; }}'")

    workers = {"bob": worker(network, "bob")}
    assert "joining" in workers["bob"].stderr.readline()
    run = hub.start(f"{SADDLENET} run shared.toml --out run {LISTEN}")
    wait_for(lambda: logged(hub.home / "run", "worker joined"))
    workers["carol"] = worker(network, "carol", f"--bind {carol.address}:7000 --advertise {outside}:7100")
    workers["alice"] = worker(network, "alice")
    summary = summary_of(run, workers)

    assert summary["status"] == "converged" and summary["ledger"]["reference"] == "own"
    assert [theta for (theta,) in summary["theta"].values()] == pytest.approx([PAPER_OPTIMUM] * 3, abs=1e-5)
    assert abs(summary["ledger"]["residual"]) < 1e-5
    assert [each["host"] for each in summary["workers"]] == list(NODES)
    addresses = {entry["worker"]: entry["address"] for entry in logged(hub.home / "run", "worker joined")}
    assert addresses["carol"] == f"tcp://{outside}:7100"
    kept = b"".join(path.read_bytes() for path in (hub.home / "run").rglob("*") if path.is_file())
    assert not any(cost.encode() in kept for _, cost in NODES.values())


# Who is cut off, from whom, and whom the message must name.
PARTITIONS = {
    "a worker from everyone": ("carol", ("hub", "alice", "bob"), ("carol",)),
    "two workers from each other": ("bob", ("carol",), ("bob", "carol")),
    "the orchestrator from everyone": ("hub", tuple(NODES), ()),
}


@pytest.mark.parametrize("partition", PARTITIONS)
def test_a_partition_ends_the_run_and_resume_finishes_it(network, partition):
    cut, others, culprits = PARTITIONS[partition]
    folder, step = network["hub"].home / "run", 0.01
    # A horizon that it cannot reach before the cut, however fast the machine.
    endless = "run shared.toml --set run.horizon=10000 --set run.sample=1 --out run --checkpoint-every 0.2"
    run, workers = everyone(network, endless, "--timeout 4")
    wait_for(lambda: logged(folder, "checkpoint"), 120)
    network[cut].cut(*(network[name] for name in others))
    failed = json.loads(finish(run, 4, 60).stdout)
    errors = {name: finish(each, 4, 60).stderr for name, each in workers.items()}
    assert failed["status"] == "failed" and "at step" in failed["reason"]
    if culprits:
        assert all(f"worker {name} " in failed["reason"].lower() for name in culprits), failed["reason"]
    if "hub" in (cut, *others):
        assert all("was cut off" in errors[name] for name in culprits or NODES), errors

    network[cut].heal()
    horizon = round((logged(folder, "checkpoint")[-1]["step"] + 200) * step, 2)
    resumed = summary_of(*everyone(network, f"resume run --horizon {horizon}"))
    assert resumed["resumed_from"] > 0
    assert resumed["digest"] == saddlenet.run("example:paper", set={"run.horizon": horizon}).summary["digest"]


def test_running_free_reaches_the_optimum_and_reports_the_delay_on_the_wire(network):
    require("vde_switch", "wirefilter")
    wire, speed = 0.05, 2.0
    for name in NODES:
        network.delay(name, round(1000 * wire / 2))  # A packet between two workers crosses two such links.
    run, workers = everyone(network, f"run shared.toml --out run --speed {speed} --set run.tolerance=1e-4")
    summary = summary_of(run, workers)
    assert summary["status"] == "converged", summary["reason"]
    assert [theta for (theta,) in summary["theta"].values()] == pytest.approx([PAPER_OPTIMUM] * 3, abs=1e-3)
    seen = summary["free_running"]
    # A busy machine can only add to it, so the upper bounds are loose.
    assert 0.8 * wire < statistics.median(link["wall_latency"] for link in seen["links"]) < 3 * wire
    assert 0.8 * wire < tomllib.loads(seen["toml"])["links"]["delay"] / speed < 2 * wire
    again = saddlenet.replay(network["hub"].home / "run", private=[network[name].home / "mine.toml" for name in NODES])
    assert again.summary["digest"] == summary["digest"]


# The optimum without carol, where 2(x - 0.5) = exp(-x/2)/2.
WITHOUT_CAROL, SPEED = 0.678111, 4.0
SURVIVE = f"run shared.toml --out run --speed {SPEED} --survive --set run.sample=0.5 --set run.step=0.02"


@pytest.fixture
def slow_network(network):
    require("vde_switch", "wirefilter")
    for name in NODES:
        network.delay(name, 10)
    return network


def own_results(network, name):
    return json.loads(next((network[name].home / "runs").glob("*/summary.json")).read_text())


def test_a_host_is_killed_and_later_started_again(slow_network):
    network, folder = slow_network, slow_network["hub"].home / "run"
    run, workers = everyone(network, f"{SURVIVE} --set run.horizon=160", "--timeout 3")
    wait_for(lambda: logged(folder, "stepping"), 120)
    time.sleep(20 / SPEED)
    (pid,) = (entry["pid"] for entry in logged(folder, "worker ready") if entry["worker"] == "carol")
    network["carol"].run(f"kill -9 {pid}")
    workers["carol"].communicate(timeout=60)
    time.sleep(40 / SPEED)
    workers["carol"] = worker(network, "carol")
    summary, result = summary_of(run, workers), saddlenet.load(folder)

    away = max(summary["epochs"][1:-1], key=lambda epoch: epoch["end"] - epoch["start"])
    assert result.theta[result.t < away["end"]][-3, :2, 0] == pytest.approx(WITHOUT_CAROL, abs=1e-3)
    assert result.theta[-1, :, 0] == pytest.approx(PAPER_OPTIMUM, abs=1e-3)
    assert summary["absent"] == [] and summary["ledger"]["worst_residual"] < 1e-4
    assert any("worker carol" in each and "joined again" in each for each in summary["warnings"])
    assert own_results(network, "carol")["theta"]["v3"] == summary["theta"]["v3"]


@pytest.mark.parametrize("partition", PARTITIONS)
def test_each_side_of_a_partition_goes_on_and_they_agree_when_it_heals(network, partition):
    (cut, others, culprits), folder = PARTITIONS[partition], network["hub"].home / "run"
    run, workers = everyone(network, f"{SURVIVE} --set run.horizon=110", "--timeout 2")
    wait_for(lambda: logged(folder, "stepping"), 120)
    time.sleep(8 / SPEED)
    network[cut].cut(*(network[name] for name in others))
    time.sleep(36 / SPEED)
    network[cut].heal()
    summary, result = summary_of(run, workers), saddlenet.load(folder)

    assert result.theta[-1, :, 0] == pytest.approx(PAPER_OPTIMUM, abs=1e-3)
    assert (summary["absent"], len(result.t)) == ([], 221) and summary["ledger"]["worst_residual"] < 1e-3
    assert all(any(name in each and "cut off" in each for each in summary["warnings"]) for name in culprits)
    if cut == "carol":
        apart = result.theta[result.t == 42][0, :, 0]
        assert apart[:2] == pytest.approx(WITHOUT_CAROL, abs=0.02) and apart[2] > 3
    if cut == "hub":
        files = [network[name].home / "mine.toml" for name in NODES]
        assert saddlenet.replay(folder, private=files).summary["digest"] == summary["digest"]


def test_workers_that_lose_the_orchestrator_keep_their_own_results(network):
    run, workers = everyone(network, f"{SURVIVE} --set run.horizon=50", "--timeout 2 --wait 20")
    wait_for(lambda: logged(network["hub"].home / "run", "stepping"), 120)
    time.sleep(1)
    network["hub"].cut(*(network[name] for name in NODES))
    for name, (node, _) in NODES.items():
        assert "the orchestrator was lost" in finish(workers[name], 0, 60).stderr
        assert own_results(network, name)["theta"][node] == pytest.approx([PAPER_OPTIMUM], abs=1e-3)
    assert "No worker is left" in json.loads(finish(run, 4, 60).stdout)["reason"]


def test_three_areas_run_blind_from_the_files_and_the_commands_of_split(tmp_path):
    case = api.case30()
    scenario = {"problem": {"kind": "dc-opf", "case": case, "areas": "case"}, "run": {"step": 1.0, "horizon": 3000.0}}
    summaries = run_blind_on_hosts(scenario, tmp_path)
    assert sum(each["objective"] for each in summaries) == pytest.approx(day_ahead(case, 1, [1.0])[0], rel=1e-6)


def run_blind_on_hosts(scenario, folder):
    """Follow `commands.txt` with a host for each party and only its own files. Return the workers' summaries."""
    written = split(scenario, folder / "owners")
    lines = Path(written["commands"]).read_text().replace("HUB", "hub").splitlines()
    commands = [SADDLENET + line.removeprefix("saddlenet") for line in lines if line.startswith("saddlenet")]
    files = {"hub": written["shared"]} | written["private"]
    require("nft")
    with Network(folder, "hub", *(f"area{name}" for name in written["private"])) as network:
        hosts = {name: network[name if name == "hub" else f"area{name}"] for name in files}
        for (name, host), keygen in zip(hosts.items(), commands, strict=False):
            host.environment["PYTHONPATH"] = str(Path(saddlenet.__file__).parent.parent)
            host.run(keygen)
            shutil.copy(files[name], host.home)
        for name in written["private"]:
            shutil.copy(hosts[name].home / "keys" / f"{name}.key", hosts["hub"].home / "keys")
            shutil.copy(hosts["hub"].home / "keys" / "hub.key", hosts[name].home / "keys")
        for process in [host.start(line) for host, line in zip(hosts.values(), commands[len(hosts) :], strict=True)]:
            finish(process, 0, 300)
        assert json.loads((hosts["hub"].home / "run/summary.json").read_text())["blind"]
        return [
            json.loads((hosts[name].home / f"results-{name}/summary.json").read_text()) for name in written["private"]
        ]
