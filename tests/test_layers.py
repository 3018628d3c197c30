"""Imports go only down the rows of the table in docs/architecture.md, and never in a circle."""

import ast
import graphlib

import pytest
from support import ROOT

# A module belongs to the row whose pattern is the longest that it begins with.
ROWS = [
    ["_version"],
    ["numerics"],
    ["numerics.elementary"],
    ["numerics.functions"],
    ["numerics.matrices"],
    ["agents", "agents.problem"],
    ["agents.kernels"],
    ["agents.paper"],
    ["agents.rules"],
    ["agents.plant"],
    ["analysis"],
    ["transport.links", "transport.kernels"],
    ["transport.carriers", "transport"],
    ["scenario"],
    ["orchestrator"],
    ["orchestrator.engine"],
    ["orchestrator.planning"],
    ["orchestrator.legacy"],
    ["orchestrator.results"],
    ["orchestrator.worker"],
    ["orchestrator.backends"],
    ["orchestrator.backends.ray"],
    ["orchestrator.backends.select"],
    ["orchestrator.verdict"],
    ["orchestrator.control"],
    ["orchestrator.realtime"],
    ["orchestrator.summary"],
    ["orchestrator.resuming"],
    ["orchestrator.run", "orchestrator.unfinished"],
    ["orchestrator.batch", "orchestrator.driven"],
    ["studies.yardsticks", "studies.folder", "studies.spread", "studies.data"],
    ["studies.views"],
    ["studies"],
    ["cli"],
]
FOLDERS = ("numerics", "agents", "analysis", "transport", "scenario", "orchestrator", "studies", "cli")
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in [ROOT / "_version.py", *(path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py"))]
}


def row(module):
    patterns = [(len(each), k) for k, own in enumerate(ROWS) for each in own if f"{module}.".startswith(f"{each}.")]
    return max(patterns)[1]


def imported(text, package=()):
    """The dotted name of all that is imported, in functions and under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = [*(package[: len(package) + 1 - node.level] if node.level else ()), *filter(None, [node.module])]
            yield from (".".join([*base, alias.name]) for alias in node.names)


def ours(path):
    for name in imported(path.read_text(encoding="utf-8"), ("saddlenet", *path.relative_to(ROOT).parts[:-1])):
        if name.startswith("saddlenet."):
            name = name.removeprefix("saddlenet.")
            yield name if name in MODULES else name.rpartition(".")[0]


GRAPH = {module: set(ours(path)) for module, path in MODULES.items()}


def test_imports_go_only_down_the_rows():
    assert "agents.paper.kernels.stage" in GRAPH["orchestrator.engine.paper_stages"]
    assert [(module, each) for module, own in GRAPH.items() for each in own if row(each) > row(module)] == []


def test_there_is_no_import_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(MODULES)


IMPURE = {"os", "io", "sys", "pathlib", "socket", "subprocess", "time", "datetime", "random", "secrets", "uuid", "zmq"}


def impurities(text):
    """Imports of such modules, any path through a `random`, and the calls that read or write."""
    names = list(imported(text))
    found = [name for name in names if name.partition(".")[0] in IMPURE or "random" in name.split(".")]
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Attribute) and node.attr in ("random", "rand", "rvs", "fromfile", "tofile", "save"):
            found.append(node.attr)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("open", "print", "input"):
            found.append(ast.unparse(node.func))
    return found


@pytest.mark.parametrize(
    "text",
    [
        "import numpy as np\nx = np.random.rand()",
        "from numpy import random",
        "from numpy.random import default_rng",
        "import numpy.random as draws",
        "def f():\n    from time import monotonic",
        "open('file')",
    ],
)
def test_impurity_is_seen(text):
    assert impurities(text)


def test_the_mathematics_has_no_io_clock_or_randomness():
    paths = [path for folder in ("numerics", "agents", "analysis") for path in (ROOT / folder).rglob("*.py")]
    found = {path: impurities(path.read_text(encoding="utf-8")) for path in paths}
    assert {name: each for name, each in found.items() if each} == {}
