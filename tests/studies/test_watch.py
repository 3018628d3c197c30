"""`saddlenet watch` follows a folder in a real browser, only reads it, and answers only on loopback."""

import contextlib
import http.client
import json
import os
import re
import signal
import socket
import threading
from pathlib import Path

import pytest
import tomli_w
from browser import opened
from support import ODD_NAMES, command, logged, odd_ring, start, wait_for

import saddlenet
from saddlenet.studies.watching import server as server_module
from saddlenet.studies.watching.follower import Follower
from saddlenet.studies.watching.server import WatchServer

ENDLESS = {"step": 0.001, "horizon": 1e6, "sample": 0.2}


@contextlib.contextmanager
def serving(folder):
    with WatchServer(Path(folder)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def status_of(server, path="/", hosts=("127.0.0.1",), method="GET"):
    connection = http.client.HTTPConnection(*server.server_address, timeout=30)
    connection.putrequest(method, path, skip_host=True)
    for host in hosts:
        connection.putheader("Host", host)
    connection.endheaders()
    with contextlib.closing(connection):
        return connection.getresponse().status


def shown(follower):
    content = json.loads(follower.content().json)
    tables = {section["title"]: section["tables"] for section in content["sections"]}
    return content | {"workers": {row[0]: row[1] for table in tables.get("Workers", ()) for row in table["rows"]}}


def url_of(process):
    return re.search(r"http://127\.0\.0\.1:\d+/", process.stdout.readline())[0]


@pytest.mark.posix
def test_the_page_follows_a_run_until_it_is_killed():
    Path("odd.toml").write_text(tomli_w.dumps(odd_ring() | {"run": ENDLESS}), encoding="utf-8")
    run = start("run", "odd.toml", "--workers", 2, "--out", "run", "--checkpoint-every", 0.2)
    wait_for(lambda: Path("run/run.json").exists())
    watch = start("watch", "run")
    with opened(url_of(watch)) as tab:
        tab.wait_for_text("h1", "The run is going, and has reached t = ")
        tab.wait_for_text(".legend", ODD_NAMES[0])
        assert tab.page.locator("td", has_text="running").count() == 2

        def latest_time():
            return tab.source("lines")["x"][0][-1]

        # The slider stays where the user has put it, while the curves go on.
        tab.page.get_by_label("time").fill("0")
        first = latest_time()
        wait_for(lambda: latest_time() > first)
        assert tab.page.inner_text("output") == "t = 0"

        run.kill()
        tab.wait_for_text("h1", "The run has stopped without ending")
        tab.wait_for_text("td", "stopped with the run")
    watch.send_signal(signal.SIGINT)
    assert watch.communicate(timeout=30) == ("", "")


def test_the_page_follows_a_sweep():
    go_on = threading.Semaphore(0)
    arguments = {"set": {"run.step": 0.05}, "jobs": 1, "out": "sweep", "progress": lambda *_: go_on.acquire(timeout=60)}
    sweep = threading.Thread(target=saddlenet.sweep, args=("paper", {"links.delay": [0, 0.1]}), kwargs=arguments)
    sweep.start()
    with serving("sweep") as server, opened(server.url) as tab:
        tab.wait_for_text("h1", "1 of 2 runs done")
        tab.wait_for_text(".status", "running")
        go_on.release(2)
        tab.wait_for_text("h1", "Of 2 runs, 2 converged")
        wait_for(lambda: tab.source("runs with a value")["x"] == [0, 0.1])
    sweep.join()


@pytest.mark.posix
def test_a_lost_worker_is_shown_while_the_others_go_on():
    settings = ("--set", "run.horizon=1000", "--set", "run.step=0.02", "--set", "run.sample=0.1")
    process = start(
        "run", "ring", *settings, "--workers", 3, "--speed", 1, "--survive", "--out", "run", "--checkpoint-every", 0.2
    )
    wait_for(lambda: logged("run", "bookmark"))
    follower = Follower(Path("run"))
    assert shown(follower)["workers"] == dict.fromkeys("012", "running")
    os.kill(logged("run", "worker ready")[1]["pid"], signal.SIGKILL)
    wait_for(lambda: shown(follower)["workers"]["1"].startswith("lost at step"))
    lost_at = saddlenet.load("run").summary["time"]
    wait_for(lambda: saddlenet.load("run").summary["time"] > lost_at + 0.5)
    assert (shown(follower)["status"], shown(follower)["workers"]["2"]) == ("running", "running")
    # These workers would outlive a killed orchestrator, so the run is ended in good order.
    process.send_signal(signal.SIGINT)
    process.communicate(timeout=60)


def test_it_reads_the_folder_and_notices_another_run_there():
    def files():
        return {path: path.stat().st_mtime_ns for path in (Path("run"), *Path("run").rglob("*"))}

    saddlenet.run("paper", out="run")
    before = files()
    follower = Follower(Path("run"))
    first = follower.content()
    assert (shown(follower)["status"], shown(follower)["workers"]) == ("converged", {"0": "ended"})
    assert follower.content() == first
    assert files() == before

    saddlenet.run("ring", out="run", force=True)
    assert (shown(follower)["name"], follower.content().subject != first.subject) == ("ring", True)
    Path("run/summary.json").write_text("{", encoding="utf-8")
    assert shown(follower)["verdict"] == "The folder cannot be read."


def test_it_answers_only_to_its_own_names_and_serves_no_file():
    saddlenet.run("paper", out="run")
    with serving("run") as server:
        host, port = server.server_address
        assert host == "127.0.0.1"
        for own in (f"127.0.0.1:{port}", "localhost:8050", "LOCALHOST", "[::1]:80"):
            assert status_of(server, "/content", [own]) == 200
        for hosts in (
            ["other.invalid"],
            ["localhost.invalid"],
            ["127.0.0.1.invalid:80"],
            [],
            ["localhost", "a.invalid"],
        ):
            assert status_of(server, "/content", hosts) == status_of(server, "/", hosts) == 403
        assert status_of(server, "http://other.invalid/content") == 403
        assert status_of(server, "/summary.json") == status_of(server, "/../run/run.json") == 404
        assert status_of(server, method="POST") == 501


def test_a_folder_without_a_result_and_a_port_in_use_are_refused(monkeypatch):
    monkeypatch.setattr(server_module, "_PATIENCE_SECONDS", 0.0)
    with pytest.raises(saddlenet.ScenarioError, match="There is no such folder"):
        WatchServer(Path("nowhere"))
    saddlenet.run("paper", out="run")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = command("watch", "run", "--port", taken.getsockname()[1])
    assert (done.returncode, "Choose another" in done.stderr) == (2, True)
