"""A scenario as the user gave it: from a file or a dict, with settings laid over it.

A `Scenario` holds the same content twice. `document` is plain dicts and lists, which can be stored and changed by
dotted keys, and `tables` is the checked form of `schema.py`. A changed copy shares every table that has not changed,
so such tables can be recognised by identity and need no second check.
"""

from __future__ import annotations

import json
import os
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...numerics.functions.callables import Function
from ..errors import ScenarioError
from ..examples import FOLDER, PREFIX, bundled, is_example
from ..notes import Note
from ..readers.graphs.raw_graph import Wanted
from ..readers.text import read_text
from .keys import split_key
from .python_values import is_graph, plain
from .schema import Document
from .stored_files import with_files_stored
from .syntax_check import check_syntax
from .validation import validate

MAX_SCENARIO_BYTES = 64 << 20
# What stands for a Python callable in a stored scenario.
NOT_STORED = "<a Python function>"
# The tables and keys whose value may be the path of a file. `stored_files.py` finds the files of params and links.
_FILE_KEYS = (
    *("network.file", "nodes.params", "plant.network.file"),
    *("problem.case", "problem.data", "problem.machines", "problem.areas"),
)
# The tables that may hold a networkx graph, or be one, with the file in which that graph is stored.
_GRAPH_FILES = {"network": "inputs/file-graph.json", "plant.network": "inputs/plant-network-file-graph.json"}

# For a data file that is given in the place of a scenario: what to write in a scenario that uses the file.
_ADVICE_FOR_DATA = {
    ".m": '[problem], kind = "dispatch" and this as its `case`',
    ".csv": '[problem], kind = "regression" and this as its `data`',
    ".gml": "this as the `file` of its [network]",
    ".graphml": "this as the `file` of its [network]",
}
_NO_BREAK_SPACE = "\xa0"
# A message quotes at most this many characters of a line that is not valid TOML.
_LONGEST_QUOTED_LINE = 100


class Scenario:
    """The description of one experiment. It never changes once it has been made.

    Making a scenario finds only some mistakes: unknown keys, values of the wrong kind, and expressions that cannot be
    parsed. A missing file, or an unknown name in an expression, is found when the scenario is run.

    Args:
        source: The path of a TOML file, the name of a bundled example, a dict of the same shape as the file, or another
            scenario.
        settings: New values for some keys, by their dotted names, as with `--set`.

    Example:
        >>> late = saddlenet.Scenario("paper", {"links.delay": 0.1})
        >>> saddlenet.run(late).summary["status"]
        'converged'
    """

    def __init__(self, source: Source, settings: Mapping[str, Any] | None = None) -> None:
        self.file: str | None = None
        self.name = "scenario"
        self.notes: list[Note] = []
        self.folder: Path = source.folder if isinstance(source, Scenario) else Path.cwd()
        if isinstance(source, Scenario):
            self.file = source.file
            self.name = source.name
            self.notes = source.notes
            document = source.document
        elif isinstance(source, Mapping):
            document = plain(source)
        elif isinstance(source, str | os.PathLike):
            document = self._read(os.fspath(source))
        else:
            raise ScenarioError(f"A scenario is a path, a dict or a Scenario, not {type(source).__name__}.")
        for key in _GRAPH_FILES:
            if is_graph(graph := _value_at(document, key)):
                document = _with_value(document, key.split("."), {"graph": graph}, key)
        before_settings = document
        with self.blamed():
            for key, value in (settings or {}).items():
                parts = split_key(key)
                document = _with_value(document, parts, plain(value, tuple(parts)), key)
            self.document: dict[str, Any] = document
            # A table that the settings have not touched needs no second check.
            source_tables = vars(source.tables) if isinstance(source, Scenario) else {}
            checked = {
                name: table for name, table in source_tables.items() if document.get(name) is before_settings.get(name)
            }
            self.tables: Document = validate(document, checked)
            check_syntax(self.tables, skipped=checked.keys(), stand_in=NOT_STORED)

    def set(self, settings: Mapping[str, Any]) -> Scenario:
        """Return a copy of the scenario in which some keys have new values.

        Args:
            settings: The new values, by their dotted keys. The value None removes a key.

        Example:
            >>> short = saddlenet.Scenario("paper").set({"run.horizon": 2.0})
            >>> saddlenet.run(short).summary["time"]
            2.0
        """
        return Scenario(self, settings)

    def same_apart_from(self, other: Scenario, tables: Collection[str]) -> bool:
        """Whether two scenarios are sure to be the same in all their top-level tables other than `tables`."""
        ours = self.document
        theirs = other.document
        changed = [key for key in ours.keys() | theirs.keys() if ours.get(key) is not theirs.get(key)]
        return all(key in tables or _same(ours.get(key), theirs.get(key)) for key in changed)

    def __repr__(self) -> str:
        return f"<Scenario {self.file or self.name}>"

    def _read(self, name: str) -> dict[str, Any]:
        """Return the document in a TOML file or a bundled example, and take the scenario's name and folder from it."""
        path = Path(name)
        if name.startswith(PREFIX) or (is_example(name) and not path.is_file()):
            path = bundled(name.removeprefix(PREFIX))
        self.file = name
        self.name = path.stem
        self.folder = path.absolute().parent
        if advice := _ADVICE_FOR_DATA.get(path.suffix.lower()):
            raise ScenarioError(f"This is data, not a scenario. Write a TOML file with {advice}.", file=name)
        return _parse_toml(read_text(path, self.notes, limit=MAX_SCENARIO_BYTES), name)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Give this scenario's file to each error raised inside that names no file."""
        try:
            yield
        except ScenarioError as error:
            error.file = error.file or self.file
            raise

    def path(self, name: str) -> Path:
        """Return the path of a file that the scenario names. A relative name starts from the scenario's folder."""
        if name.startswith(PREFIX):
            return bundled(name.removeprefix(PREFIX))
        # A file that is set on a bundled example is the user's own, so it is looked for in the current folder.
        folder = Path.cwd() if self.folder == FOLDER else self.folder
        path = folder / os.path.expanduser(name)
        if "\\" in name and not os.path.exists(path):
            # The scenario may have been written on Windows.
            return folder / name.replace("\\", "/")
        return path

    def bundle(self) -> tuple[dict[str, Any], dict[str, bytes]]:
        """Return all that the scenario needs on another machine.

        That is the document with its paths pointing into `inputs/`, and the content of the file at each of those paths.
        """
        document = self.document
        files: dict[str, bytes] = {}
        for key in _FILE_KEYS:
            name = _value_at(document, key)
            if not isinstance(name, str) or (key, name) == ("problem.areas", "case"):
                continue
            path = self.path(name)
            # The two networks' files may have one name, so the plant's gets a longer prefix. A file that has been
            # stored before has its prefix already, and must keep its name.
            prefix = key.replace(".", "-") if key.startswith("plant") else key.partition(".")[2]
            stored = f"inputs/{prefix}-{path.name.removeprefix(f'{prefix}-')}"
            try:
                files[stored] = path.read_bytes()
            except OSError as error:
                raise ScenarioError(f"{error.strerror}. Check the path.", file=path, key=key) from None
            document = _with_value(document, key.split("."), stored, key)
        document = with_files_stored(document, self.path, files)

        networks = (self.tables.network, self.tables.plant.network if self.tables.plant else None)
        for (key, stored), network in zip(_GRAPH_FILES.items(), networks, strict=True):
            if network and network.graph is not None:
                files[stored] = _node_link_json(network.graph, Wanted(network.directed, network.weight))
                other_keys = {name: value for name, value in _value_at(document, key).items() if name != "graph"}
                document = _with_value(document, key.split("."), other_keys | {"file": stored}, key)
        return document, files

    @classmethod
    def unbundle(cls, document: dict[str, Any], files: Mapping[str, bytes], folder: Path) -> Scenario:
        """Write the files that `bundle` returned into a folder, and return the scenario that reads them there."""
        for name, content in files.items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_bytes(content)
        scenario = cls(document)
        scenario.folder = folder
        return scenario


Source = Scenario | Mapping[str, Any] | str | os.PathLike[str]


def _parse_toml(text: str, file: str) -> dict[str, Any]:
    """Return the document in a scenario's text, or raise an error that quotes the line at fault."""
    try:
        # Text that was copied from a page may hold no-break spaces, which TOML does not take for spaces.
        return tomllib.loads(text.replace(_NO_BREAK_SPACE, " "))
    except RecursionError:
        raise ScenarioError("The file is nested too deeply to be a scenario.", file=file) from None
    except ValueError as error:
        remedy = "Put text in straight quotes, write decimals with a point, and give each key once."
        message = f"This is not valid TOML: {error}. {remedy}"
        if found := re.search(r"at line (\d+)", str(error)):
            line = text.split("\n")[int(found[1]) - 1]
            message += f" The line reads: {line.strip()[:_LONGEST_QUOTED_LINE]}"
        raise ScenarioError(message, file=file) from None


def _same(one: Any, other: Any) -> bool:
    """Whether two values of a document are equal, in type and order too.

    Arrays, graphs and functions count as equal only if they are the same object.
    """
    if one is other:
        return True
    if type(one) is not type(other):
        return False
    if isinstance(one, dict):
        return list(one) == list(other) and all(map(_same, one.values(), other.values()))
    if isinstance(one, list):
        return len(one) == len(other) and all(map(_same, one, other))
    # Unlike ==, repr tells 0.0 from -0.0, and finds NaN equal to itself.
    return isinstance(one, str | int | float) and repr(one) == repr(other)


def storable(value: Any) -> Any:
    """Return a copy of a document with `NOT_STORED` in the place of each Python function."""
    if isinstance(value, dict):
        return {key: storable(each) for key, each in value.items()}
    if isinstance(value, list):
        return [storable(each) for each in value]
    return NOT_STORED if isinstance(value, Function) else value


def parse_value(text: str) -> Any:
    """Return the value of a setting from the command line: a TOML value if the text is one, and otherwise the text."""
    if "\n" in text:
        return text
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        # TOML does not take "5." or ".5" for numbers, but users do.
        return float(text) if re.fullmatch(r"\s*[+-]?(\d+\.|\.\d+)\s*", text) else text.strip()


def split_setting(text: str) -> tuple[str, str]:
    """Return the key and the text of the value in KEY=VALUE. The split is at the first = outside quotes."""
    found = re.fullmatch(r"""((?:"[^"]*"|'[^']*'|[^="'])+)=(.*)""", text, re.DOTALL)
    if not found:
        raise ScenarioError(f"{text!r} has no value. Write KEY=VALUE, as in run.horizon=20.")
    return found[1].strip(), found[2]


def _value_at(document: Any, key: str) -> Any:
    """Return the value of a dotted key that has no quotes, or None if the document has no such key."""
    value = document
    for name in key.split("."):
        value = value.get(name) if isinstance(value, dict) else None
    return value


def _with_value(holder: Any, parts: list[str], value: Any, key: str) -> Any:
    """Return a copy of a table or a list with a new value at the key `parts`. A value of None removes the key.

    The copy shares everything that is not on the way to that key. `key` is the whole dotted key, for messages.
    """
    if not parts:
        return value
    head, *rest = parts
    if isinstance(holder, list) and head.isdecimal() and int(head) < len(holder):
        items = list(holder)
        items[int(head)] = _with_value(holder[int(head)], rest, value, key)
        return items
    # A missing table is made as it is needed. So is a table in the place of true or false, as for `links.waves`.
    if holder is None or isinstance(holder, bool):
        if value is None:
            return holder
        holder = {}
    if not isinstance(holder, dict):
        raise ScenarioError(f"There is no table to hold {head!r}. Set the whole value instead.", key=key)
    result = holder | {head: _with_value(holder.get(head), rest, value, key)}
    return {name: each for name, each in result.items() if each is not None}


def _node_link_json(graph: Any, wanted: Wanted) -> bytes:
    """Return a networkx graph as a node-link JSON file, with all that a scenario reads from the graph."""
    from ..readers.graphs.topology import from_networkx

    topology = from_networkx(graph, [], wanted)
    # A node's alias is its id in the graph, and its name is its label.
    ids = list(topology.names)
    for alias, node in topology.aliases.items():
        ids[node] = alias
    nodes = [{"id": node_id, "label": name} for node_id, name in zip(ids, topology.names, strict=True)]
    links = []
    columns = (topology.source, topology.sink, topology.weight, topology.length, topology.capacity)
    for source, sink, weight, length, capacity in zip(*columns, strict=True):
        measures = {"length": length, "capacity": capacity}
        attributes = {name: value for name, value in measures.items() if np.isfinite(value)}
        if wanted.weight is not None:
            attributes = {name: value for name, value in attributes.items() if not wanted.is_weight(name)}
            attributes[wanted.weight] = weight
        links.append({"source": ids[source], "target": ids[sink]} | attributes)
    demands: dict[str, dict[str, float]] = {}
    for source, sink, amount in topology.demands:
        demands.setdefault(ids[source], {})[ids[sink]] = amount
    return json.dumps({"graph": {"demands": demands}, "nodes": nodes, "links": links}).encode()
