"""MATPOWER cases, as checked tables in the layout of version 2 of the format."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import ScenarioError
from ...notes import Kind, Note
from ..arrays.matfile_values import Field
from ..text import counted
from .fields import Fields, fields_of_a_table, read_fields

Floats = NDArray[np.float64]

# A dispatch depends on these columns, which are counted from 0. None means all the columns of a table.
_DISPATCH_COLUMNS: dict[str, dict[int, str] | None] = {
    "bus": {0: "BUS_I", 1: "BUS_TYPE", 2: "PD", 4: "GS"},
    "gen": {0: "GEN_BUS", 7: "GEN_STATUS", 8: "PMAX", 9: "PMIN"},
    "branch": {0: "F_BUS", 1: "T_BUS", 10: "BR_STATUS"},
    "gencost": None,
    "dcline": {2: "BR_STATUS"},
}
# A power flow also depends on these columns of `branch`. Older cases have no angle limits.
_POWER_FLOW_COLUMNS = {2: "BR_R", 3: "BR_X", 5: "RATE_A", 8: "TAP", 9: "SHIFT", 11: "ANGMIN", 12: "ANGMAX"}
# In each of these columns, one infinity is allowed, and means that there is no limit.
_OPEN_LIMITS = {"PMAX": np.inf, "PMIN": -np.inf, "RATE_A": np.inf, "ANGMIN": -np.inf, "ANGMAX": np.inf}
_TABLES = ("bus", "gen", "branch", "gencost")
# A branch's first 11 columns are the same in both versions. Then version 2 has the angle limits, and version 1 has
# the flows of a solved case. So a branch table has 11, 15 or 17 columns in version 1, and 13, 17 or 21 in version 2.
_COMMON_BRANCH_COLUMNS = 11
_BRANCH_WIDTHS_OF_VERSION_2_ONLY = (13, 21)
_GEN_WIDTH_OF_VERSION_2 = 21
# An angle limit of 0, or of this many degrees or more, limits nothing.
_FULL_TURN = 360
# A `branch` or a `dcline` without rows is given the width of a branch table with angle limits.
_WIDTH_OF_EMPTY_TABLE = 13
_DCLINE_STATUS = 2
# A dispatch does not read the case's base, and takes MATPOWER's usual one.
_USUAL_BASE_MVA = 100.0

# A row of gencost has its MODEL and its NCOST in these columns, and then its points or coefficients.
_MODEL = 0
_NCOST = 3
_FIRST_COST = 4
# These are the values of MODEL.
_PIECEWISE_LINEAR = 1
_POLYNOMIAL = 2


@dataclass(frozen=True)
class Case:
    """A power system, as tables in MATPOWER's layout.

    An unused column is NaN if a statement that set it could not be interpreted.
    """

    bus: Floats
    gen: Floats
    branch: Floats
    gencost: Floats  # a row for each generator, then perhaps as many again for reactive power
    dclines: int  # the number of DC lines in service
    base: float  # MVA
    others: Fields  # all the fields beside the four tables and the base


def read_case(path: Path, notes: list[Note], electrical: bool = False, table: Mapping[str, Any] | None = None) -> Case:
    """Read and check a case. With `electrical`, the branches' impedances and limits must be sound too.

    If the case is given as a `table` of its fields, then `path` only names it in messages.
    """
    used = dict(_DISPATCH_COLUMNS)
    if electrical:
        used["branch"] = (_DISPATCH_COLUMNS["branch"] or {}) | _POWER_FLOW_COLUMNS
        used["baseMVA"] = None
    fields = read_fields(path, used, notes) if table is None else fields_of_a_table(table)
    prefix = fields.prefix
    found = {name: value for name, value in fields.values.items() if isinstance(value, np.ndarray)}
    if electrical and "branch" in found and "gen" in found:
        found["branch"] = _branches_of_version_2(found["branch"], found["gen"], fields, path, notes)
    tables = {name: _checked_table(found.get(name), name, used[name], prefix, path) for name in _DISPATCH_COLUMNS}
    dcline = tables.pop("dcline")
    dclines = int((dcline[:, _DCLINE_STATUS] > 0).sum())
    base = _checked_base(found.get("baseMVA"), prefix, path) if electrical else _USUAL_BASE_MVA
    others = {name: value for name, value in fields.values.items() if name not in (*_TABLES, "baseMVA")}
    case = Case(**tables, dclines=dclines, base=base, others=Fields(others, prefix))
    _check_buses(case, prefix, path)
    _check_costs(case, prefix, path)
    return case


def _stated_version(value: Field) -> str | None:
    """Return the field `version` as text, whether the case wrote 2 or '2'."""
    if isinstance(value, np.ndarray):
        return f"{value.item():g}" if value.size == 1 else None
    return None if value is None else value.strip()


def _branches_of_version_2(branch: Floats, gen: Floats, fields: Fields, path: Path, notes: list[Note]) -> Floats:
    """Return the branch table without the columns that version 1 has in the place of the angle limits.

    A case that states no version is in version 1 if its `gen` is narrow, as in MATPOWER, unless its `branch` has a
    width that version 1 never has.
    """
    version = _stated_version(fields.values.get("version"))
    may_be_version_1 = version == "1" if version else gen.shape[1] < _GEN_WIDTH_OF_VERSION_2
    if not may_be_version_1:
        return branch
    common = branch[:, :_COMMON_BRANCH_COLUMNS]
    if branch.shape[1] not in _BRANCH_WIDTHS_OF_VERSION_2_ONLY:
        return common
    angles = np.abs(branch[:, _COMMON_BRANCH_COLUMNS : _COMMON_BRANCH_COLUMNS + 2])
    if ((angles > 0) & (angles < _FULL_TURN)).any():
        columns = f"columns 12 and 13 of {fields.prefix}branch"
        if version:
            doubt = f"the case is in version 1, so {columns} are not read as angle limits"
        else:
            doubt = f"the case states no version; {columns} are read as angle limits, which MATPOWER would ignore"
        notes.append(Note(Kind.READING, f"{path.name}: {doubt}; set {fields.prefix}version = '2' if they are limits"))
    return common if version else branch


def _checked_base(value: Floats | None, prefix: str, path: Path) -> float:
    if value is None or value.size != 1 or not 0 < value.item() < np.inf:
        raise ScenarioError(f"{prefix}baseMVA is missing, or is not one positive number. Set it.", file=path)
    return float(value.item())


def _checked_table(value: Floats | None, table: str, used: dict[int, str] | None, prefix: str, path: Path) -> Floats:
    """Return a table as doubles. Raise an error if it is missing, too narrow, or not finite in the `used` columns."""
    name = prefix + table
    if value is None or not value.size:
        # A case needs no DC lines, and a case of one bus has an empty table of branches.
        if table == "dcline" or (table == "branch" and value is not None):
            return np.zeros((0, _WIDTH_OF_EMPTY_TABLE))
        if table == "gencost":
            problem = f"The case has no generator costs ({name}), so there is nothing to minimise."
            remedy = "Add a row for each generator, such as '2 0 0 3 c2 c1 c0', or use an OPF case."
            raise ScenarioError(f"{problem} {remedy}", file=path)
        raise ScenarioError(f"{name} is missing or empty. A case needs bus, gen, branch and gencost.", file=path)
    required = _DISPATCH_COLUMNS[table]
    last_required = max(required) if required else _FIRST_COST
    if value.shape[1] <= last_required:
        problem = f"{name} has {counted(value.shape[1], 'column')}, but needs at least {last_required + 1}."
        raise ScenarioError(f"{problem} Follow MATPOWER's case format.", file=path)
    value = value.astype(np.float64)
    labels = used or {column: str(column + 1) for column in range(value.shape[1])}
    for column, label in labels.items():
        # The slice is empty for a column that the table lacks, such as an angle limit.
        cells = value[:, column : column + 1].ravel()
        bad = ~np.isfinite(cells)
        if label in _OPEN_LIMITS:
            bad &= cells != _OPEN_LIMITS[label]
        if bad.any():
            row = int(bad.argmax())
            problem = f"Row {row + 1} of {name} has {cells[row]} in column {label}. Put a finite number there."
            raise ScenarioError(problem, file=path)
    return value


def _check_buses(case: Case, prefix: str, path: Path) -> None:
    """Raise an error unless each bus has its own whole number, and all generators and branches are at such buses."""
    numbers, counts = np.unique(case.bus[:, 0], return_counts=True)
    bad = (counts > 1) | (numbers != np.round(numbers))
    if bad.any():
        problem = f"Bus number {numbers[bad][0]:.15g} in {prefix}bus is repeated or not whole."
        raise ScenarioError(f"{problem} Give each bus its own whole number.", file=path)
    for table, buses in (("gen", case.gen[:, :1]), ("branch", case.branch[:, :2])):
        unknown = np.argwhere(~np.isin(buses, numbers))
        if len(unknown):
            row, column = unknown[0]
            problem = f"Row {row + 1} of {prefix}{table} names bus {buses[row, column]:.15g}, which is not in"
            raise ScenarioError(f"{problem} {prefix}bus. Correct the number, or add the bus.", file=path)


def _check_costs(case: Case, prefix: str, path: Path) -> None:
    """Raise an error unless each generator has a cost of a known model, with as many values as its NCOST says."""
    generators = len(case.gen)
    if len(case.gencost) not in (generators, 2 * generators):
        problem = f"{prefix}gencost has {counted(len(case.gencost), 'row')} for {counted(generators, 'generator')}."
        remedy = "Give each generator one row, in the same order, or two if reactive power has costs too."
        raise ScenarioError(f"{problem} {remedy}", file=path)
    model = case.gencost[:generators, _MODEL]
    ncost = case.gencost[:generators, _NCOST]
    # NCOST counts the points of a piecewise-linear cost, which take two columns each, or a polynomial's coefficients.
    columns_each = np.where(model == _PIECEWISE_LINEAR, 2, 1)
    most_ncost = (case.gencost.shape[1] - _FIRST_COST) / columns_each
    bad_model = ~np.isin(model, (_PIECEWISE_LINEAR, _POLYNOMIAL))
    bad_ncost = (ncost < 0) | (ncost != np.round(ncost)) | (ncost > most_ncost)
    for bad, fault in (
        (bad_model, "has an unknown MODEL. Use 1 (piecewise linear) or 2 (polynomial)."),
        (bad_ncost, "has an NCOST that its values do not match. Correct it."),
    ):
        if bad.any():
            raise ScenarioError(f"Row {bad.argmax() + 1} of {prefix}gencost {fault}", file=path)
