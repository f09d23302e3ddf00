"""Find the same wall-clock time on earlier days, across clock changes."""

import numpy as np

from wattmodels.localtime import DAY_MIN, HOUR_MIN
from wattmodels.types import SLOT_MIN, Ints, Past


def same_time_slots(past: Past, times_min: Ints, days_back: Ints) -> Ints:
    """[days_back, time]: indices into `past.slots`, or -1 where that slot is not in them."""
    slots, calendar = past.slots, past.calendar
    wanted = calendar.local_min(times_min - times_min % SLOT_MIN) - days_back[:, None] * DAY_MIN
    first = max(len(slots) - (int(days_back.max()) * DAY_MIN + 3 * HOUR_MIN) // SLOT_MIN, 0)
    if first == len(slots):
        return np.full(wanted.shape, -1)
    local_min = np.maximum.accumulate(calendar.local_min(slots.times_min[first:]))
    inside = (wanted >= local_min[0]) & (wanted <= local_min[-1])
    return np.where(inside, first + np.searchsorted(local_min, wanted), -1)
