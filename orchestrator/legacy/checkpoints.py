"""How earlier formats of the checkpoint differ from the present one.

Format 1 has no schedules, revisions or chosen gains. Formats 1 and 2 have no checksums for their samples, and their
runs followed other conventions.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...numerics.arrays import Floats, Ints, starts
from ...scenario.building.conventions import USUAL, Conventions
from ...transport.links.model import Links
from .first_scales import first_scales

_FIRST_FORMAT = Conventions(
    dense_constraints=True,
    dense_private=True,
    whole_terms=True,
    counts_solving=False,
    step_is_free=False,
    rounded_delays=True,
    basis_by_lapack=True,
    choose_scales=first_scales,
)
_SECOND_FORMAT = Conventions(dense_private=True, whole_terms=True)
_FIRST_WITH_CHECKSUMS = 3


def conventions_in(header: Mapping[str, Any]) -> Conventions:
    """Return the conventions of the run whose checkpoint has this header, which are those of the format it began in."""
    # A header of an earlier format lacks these entries, and they are true of it.
    if header.get("first_format", True):
        return _FIRST_FORMAT
    if header.get("whole_terms", True):
        return _SECOND_FORMAT
    return Conventions(dense_private=True) if header.get("dense_private", True) else USUAL


def header_for(conventions: Conventions) -> dict[str, bool]:
    """Return the entries of a header from which `conventions_in` gives these conventions back."""
    return {
        "first_format": conventions == _FIRST_FORMAT,
        "whole_terms": conventions.whole_terms,
        "dense_private": conventions.dense_private,
    }


def completed(header: Mapping[str, Any]) -> dict[str, Any]:
    """Return the header with the entries that format 1 lacks."""
    return {"period": header["step_length"], "params": {}, "schedules": [], "anchor": None, **header}


def has_checksums(version: int) -> bool:
    """Whether the samples that go with a checkpoint of this format have checksums."""
    return version >= _FIRST_WITH_CHECKSUMS


def links_brought_up_to_date(
    version: int, state: Floats, sizes: Ints, links: Links, stages: int
) -> tuple[Floats, Ints]:
    """Return what the links held, and the count of numbers for each channel, as the present format has them.

    In format 1 a delay line did not remember the value that it had last delivered. Its next value stands in for that.
    """
    remembered = links.remembered(stages)
    if version > 1 or remembered.shape != sizes.shape:
        return state, sizes
    lacking = (remembered > 0) & (sizes > 0)
    channel_start = starts(sizes.ravel())[:-1]
    first = channel_start[lacking.ravel()]
    return np.insert(state, first, state[first]), sizes + lacking
