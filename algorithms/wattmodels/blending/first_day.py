"""The forecast for an appliance that has been watched for less than a day."""

from collections.abc import Mapping

import numpy as np

from wattmodels.blending.summary import P_ON, Summary
from wattmodels.localtime import DAY_MIN
from wattmodels.types import SLOT_MIN, Past

_HEAVY_W = 500  # a lighter load of no known kind may well run all day


def with_runs_ending(summary: Summary, past: Past, remaining_min: Mapping[int, float]) -> Summary:
    """Once its run is over, the part of the day not yet seen counts as idle: a first wash does not go on for days.

    `remaining_min` has each row that has cycles, with zero where none is under way.
    """
    share = np.zeros(summary.curves[:, 0].shape, np.float32)
    seen = np.count_nonzero(past.slots.measured | past.slots.trainable, axis=1) * SLOT_MIN / DAY_MIN
    for row, left_min in remaining_min.items():
        if seen[row] < 1 and (past.meters[row].kind or (past.minutes.watts[row] > _HEAVY_W).any()):
            share[row] = (1 - seen[row]) * (summary.grid.times_min >= past.origin_min + left_min)
    if not share.any():
        return summary
    idle = np.zeros_like(summary.curves)
    idle[:, :P_ON] = np.array([levels.watts[0] for levels in past.levels])[:, None, None]
    return summary.toward(idle, share)
