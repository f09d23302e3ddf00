"""The forecast while the user says that nobody is home."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from wattmodels.blending.panel import Panel
from wattmodels.blending.summary import MEAN, Summary
from wattmodels.localtime import DAY_MIN, HOUR_MIN
from wattmodels.types import Bools, Past

_QUIET_HOURS = 4
_CLEARLY_LESS = 0.85  # a fridge is hardly quieter in an empty home, and keeps its own forecast
_FADE_MIN = 30  # what draws power now takes a while to stop


def while_away(usual: Summary, past: Past, since_min: int, running: Collection[int]) -> Summary:
    """`usual`, lowered to the profile of the empty home. Rows with a cycle under way, and generation, are left."""
    slots = replace(past.slots, trainable=~np.isnan(past.slots.watts) & _like_empty(past, since_min))
    empty = Panel({}, replace(past, slots=slots), usual.grid, lean=False).summary("profile")
    lowered = empty.covered & (empty.energy_wh[:, MEAN] < _CLEARLY_LESS * usual.energy_wh[:, MEAN])
    lowered &= [meter.role not in ("solar", "battery") for meter in past.meters]
    lead_min = usual.grid.times_min + usual.grid.step_min - past.origin_min
    share = np.outer(lowered, np.minimum(lead_min / _FADE_MIN, 1)).astype(np.float32)
    for row in {*running, past.total, past.base} if running else ():
        share[row] *= np.clip((lead_min - 2 * HOUR_MIN) / HOUR_MIN, 0, 1)
    return usual.toward(empty.curves, share)


def _like_empty(past: Past, since_min: int) -> Bools:
    """[slot]: the absence itself once it has lasted a day; until then, the quietest hours of ordinary days."""
    slots = past.slots
    if slots.end_min - since_min >= DAY_MIN:
        return slots.times_min >= since_min
    hour, total_w = past.calendar.minute_of_day(slots.times_min) // HOUR_MIN, slots.watts[past.total]
    known = ~np.isnan(total_w)
    counts = np.bincount(hour[known], minlength=24)
    mean_w = np.bincount(hour[known], np.abs(total_w[known]), 24) / np.maximum(counts, 1)
    return np.isin(hour, np.argsort(np.where(counts > 0, mean_w, np.inf), kind="stable")[:_QUIET_HOURS])
