"""Converts a scenario given in Python to the values that TOML has: tables, lists, numbers and text.

NumPy's arrays, pandas's tables, sparse matrices, networkx's views and paths are all converted. Only three things
remain that TOML lacks: a large array among the params, a networkx graph, and a callable, which becomes a `Function`.
What a value means depends on where it stands, so each function here is given the value's key in the scenario.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Set
from datetime import date
from typing import Any

import numpy as np

from ...numerics.functions.callables import Function
from ..errors import ScenarioError
from ..limits import check_array
from ..params.node_rows import heading_rank
from ..params.pandas_series import listed_series
from ..params.sparse_form import is_worth_keeping_sparse, sparse_form
from .python_cases import plain_case
from .schema import dotted

# A matrix with more numbers than this stays an array, and is stored in a file of its own.
_MOST_INLINE_NUMBERS = 1000

# The parts of a dotted key.
Key = tuple[str, ...]
# The depths, as `_params_depth` counts them, of a table of params and of one param in such a table.
_TABLE_OF_PARAMS = 1
_PARAM = 2
# A DataFrame's column with one of these headings must name the nodes.
_SURE_HEADINGS = ("node", "name", "label", "id", "bus", "agent")
# Expressions have their own meanings for these names, so no param may have one.
_RESERVED_NAMES = ("x", "i", "pi")


def is_graph(value: Any) -> bool:
    """Whether a value is a networkx graph. The test does not import networkx."""
    return hasattr(value, "is_directed") and hasattr(value, "number_of_edges")


def _is_pandas(value: Any) -> bool:
    return hasattr(value, "to_numpy") and hasattr(value, "iloc")


def _is_sparse_matrix(value: Any) -> bool:
    return hasattr(value, "toarray") and hasattr(value, "nnz")


def _goes_by_node(key: Key) -> bool:
    """Whether the key is in one of the tables whose params have a value for each node."""
    return key[:1] in (("nodes",), ("algorithm",), ("plant",))


def _params_depth(key: Key) -> int:
    """Return 1 for the key of a table of params, 2 for a param, more for what is inside a param, and 0 elsewhere."""
    params_at = 1 if _goes_by_node(key) else 2
    return len(key) - params_at if key[params_at : params_at + 1] == ("params",) else 0


def plain(value: Any, path: Key = ()) -> Any:
    """Return a value, and all that it holds, as the values that TOML has. `path` is the value's key in the scenario.

    A mapping's entries that are None are left out. A value of an unknown type is kept, for the schema to refuse.
    """
    if isinstance(value, np.generic):
        return value.tolist()
    if isinstance(value, str | int | float) or is_graph(value):
        return value
    if isinstance(value, np.ndarray) and not value.ndim:
        return plain(value.tolist(), path)
    if (
        path[-2:] in (("network", "edges"), ("network", "nodes"))
        and not _params_depth(path)
        and isinstance(value, Iterable)
    ):
        return _nodes_or_edges(value, are_edges=path[1] == "edges")
    if path == ("problem", "case") and isinstance(value, Mapping):
        return plain_case(value)
    if _is_pandas(value):
        return _from_pandas(value, path)
    if _is_sparse_matrix(value):
        is_own_param = _params_depth(path) == _PARAM and not _goes_by_node(path)
        if is_own_param and is_worth_keeping_sparse(value.shape, value.nnz):
            entries = value.tocoo()
            return plain(sparse_form(value.shape, entries.row, entries.col, entries.data), path)
        check_array(int(np.prod(value.shape, dtype=np.float64)))
        value = value.toarray()
    if isinstance(value, np.ndarray):
        return _from_array(value, path)
    # In a table of params, "series" is only the name of a param.
    if isinstance(value, Mapping) and _is_pandas(value.get("series")) and _params_depth(path) != _TABLE_OF_PARAMS:
        return plain(listed_series(value, dotted(*path)), path)
    if isinstance(value, date) and "series" in path:
        return value.isoformat()
    if isinstance(value, Mapping):
        return {str(name): plain(each, (*path, str(name))) for name, each in value.items() if each is not None}
    if isinstance(value, list | tuple | range):
        item_key = (*path, "")
        # Floats skip the call, which matters for long lists of data.
        return [each if type(each) is float else plain(each, item_key) for each in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return Function(value) if callable(value) else value


def _from_array(array: Any, key: Key) -> Any:
    """Return a NumPy array as nested lists, or as a read-only copy if it is a large matrix among the params."""
    if array.dtype == object:
        return plain(array.tolist(), key)
    depth = _params_depth(key)
    is_numeric = array.dtype.kind in "biuf"
    if depth < _PARAM or not is_numeric:
        return array.tolist()
    # A param that goes by node has one axis more than each node sees.
    node_axes = 1 if depth == _PARAM and _goes_by_node(key) else 0
    if np.ma.is_masked(array):
        array = np.ma.filled(array.astype(np.float64), np.nan)
    elif array.dtype == bool and array.ndim <= node_axes:
        # One value for each node is not a mask, and saved runs have such values as numbers.
        array = array.astype(np.float64)
    # A param of numbers or vectors becomes lists however large it is. The first stored format has such params as lists,
    # and a saved run is recognised by the text of its scenario.
    must_be_lists = depth == _PARAM and array.ndim <= node_axes + 1
    if array.size <= _MOST_INLINE_NUMBERS or must_be_lists:
        return array.tolist()
    kept = np.array(array, bool if array.dtype == bool else np.float64, order="C", subok=False)
    kept.flags.writeable = False
    return kept


def _nodes_or_edges(given: Any, are_edges: bool) -> Any:
    """Return the network's nodes or edges as a list, from a networkx view, a set, a pandas table or any iterable."""
    if _is_pandas(given):
        given = given.iloc[:, :2].itertuples(index=False) if given.ndim == 2 else given.tolist()
    elif isinstance(given, dict):
        return plain(given)
    is_networkx_view = type(given).__module__.startswith("networkx")
    if isinstance(given, Set) and not is_networkx_view:
        # A set has no order of its own.
        given = sorted(given, key=str)
    if not are_edges:
        return [_node_name(node) for node in given]
    edges = _edges_of_view(given) if is_networkx_view else given
    return [_plain_edge(edge) for edge in edges]


def _node_name(node: Any) -> Any:
    """Return a node's name. A tuple, such as networkx uses for the nodes of a grid, becomes text."""
    return str(node) if isinstance(node, tuple) else plain(node)


def _edges_of_view(view: Any) -> Iterator[tuple[Any, ...]]:
    """Yield the ends and any weight of each edge in a networkx view, without the key or attributes that it may add."""
    has_weights = isinstance(getattr(view, "_data", None), str)  # as in G.edges(data="weight")
    for edge in view:
        if has_weights and edge[-1] is not None:
            yield (*edge[:2], edge[-1])
        else:
            yield tuple(edge[:2])


def _plain_edge(given: Any) -> Any:
    """Return one edge as [source, sink] or [source, sink, weight]."""
    edge = [_node_name(each) for each in given] if isinstance(given, list | tuple) else plain(given)
    if not isinstance(edge, list) or len(edge) != 3:
        return edge
    # In an array that has weights the ends are floats too, but the node 1.0 is meant as the node 1.
    ends = [int(end) if isinstance(end, float) and end.is_integer() else end for end in edge[:2]]
    return [*ends, edge[2]]


def _to_numpy(table: Any, key: Key) -> Any:
    """Return a pandas table's values as an array of doubles, or of true and false where those can be a mask."""
    depth = _params_depth(key)
    one_for_each_node = table.ndim == 1 and depth <= _PARAM and _goes_by_node(key)
    if depth and not one_for_each_node and table.to_numpy().dtype == bool:
        return table.to_numpy()
    try:
        return table.to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ScenarioError(f"It holds more than numbers ({error}). Leave those out.", key=dotted(*key)) from None


def _possible_name_columns(frame: Any) -> dict[str, list[str]]:
    """Return the columns that may name the nodes: those with a likely heading, and the first if it holds words."""
    first_if_words = frame.iloc[:, :1].select_dtypes(exclude=["number", "bool"]).columns
    titles = [title for title in frame.columns if heading_rank(title) is not None or title in first_if_words]
    return {str(title): list(map(str, frame[title])) for title in titles}


def _params_from_frame(frame: Any, key: Key) -> Any:
    """Return a DataFrame's numeric columns as params. Under [nodes], the index or a column names each row's node."""
    labels = {}
    if _goes_by_node(key):
        sure = [title for title in frame.columns if str(title).casefold() in _SURE_HEADINGS]
        if sure:
            frame = frame.set_index(sure[0])
        elif list(frame.index) == list(range(len(frame))):
            # Only the network can tell whether one of these columns holds its names, so they go with each param.
            labels = _possible_name_columns(frame)
    params = {}
    for title in frame.select_dtypes(["number", "bool"]):
        if not str(title).isidentifier() or title in _RESERVED_NAMES:
            continue
        if labels:
            params[title] = {"values": _to_numpy(frame[title], key).tolist(), "labels": labels}
        else:
            params[title] = frame[title]
    return plain(params, key)


def _indexed_by_names(frame: Any) -> Any:
    """Return one param's DataFrame with its column of node names, if it has such a column, as the index.

    A column of numbers is taken for names only if it comes first, and is not headed "label" or "id".
    """
    numeric = set(frame.select_dtypes(["number", "bool"]).columns)
    for place, title in enumerate(frame.columns):
        may_be_data = title in numeric and (place > 0 or str(title).casefold() in ("label", "id"))
        if heading_rank(title) is not None and not may_be_data:
            frame = frame.set_index(title)
            return frame.iloc[:, 0] if frame.shape[1] == 1 else frame
    return frame


def _values_by_node(table: Any, key: Key) -> dict[Any, Any]:
    """Return each node's values, from a pandas table whose index names the nodes.

    If any name is repeated, every node gets a stack of its rows. Otherwise each node gets its single row.
    """
    if table.ndim == 2 and table.shape[1] > 1:
        table = _indexed_by_names(table)
    numbers = _to_numpy(table, key)
    rows_of_node: dict[Any, list[int]] = {}
    for row, node in enumerate(table.index.get_level_values(0)):
        rows_of_node.setdefault(node, []).append(row)
    if len(rows_of_node) < len(numbers):
        return {node: numbers[rows] for node, rows in rows_of_node.items()}
    return {node: numbers[rows[0]] for node, rows in rows_of_node.items()}


def _from_pandas(table: Any, key: Key) -> Any:
    """Convert a pandas Series or DataFrame. Where the key's value goes by node, the index names the nodes."""
    depth = _params_depth(key)
    if depth == _TABLE_OF_PARAMS and table.ndim == 2:
        return _params_from_frame(table, key)
    if table.ndim == 1 and (depth == _TABLE_OF_PARAMS or key[-1:] == ("terms",)):
        return plain(dict(table.items()), key)
    if depth == _PARAM and _goes_by_node(key):
        return plain(_values_by_node(table, key), key)
    return plain(_to_numpy(table, key), key)
