"""The outline of a private node, as a run that began with an earlier format of checkpoint had it.

Such a run knew one curvature for a node and one slope for each constraint, and its gains follow from those.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...numerics.arrays import Floats, largest_by, owners
from ...scenario.building.outline import Outline


def as_it_was(outline: Outline, start: Floats) -> Outline:
    """Return the earlier form of an outline, in which every constraint reads the whole of θ."""
    curvature = np.full(len(outline.curvature), outline.curvature.max() or 1.0)
    constraint = owners(outline.length)
    steepest = largest_by(constraint, np.abs(outline.steepness), len(outline.length))
    steepest[steepest == 0] = 1.0
    return replace(
        outline,
        curvature=curvature,
        slope=curvature * np.resize(start, len(curvature)),
        value=steepest * start.sum(),
        steepness=steepest[constraint],
    )
