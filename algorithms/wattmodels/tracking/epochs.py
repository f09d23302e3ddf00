"""A meter's minutes as epochs: unbroken stays in one power state."""

from dataclasses import dataclass

import numpy as np

from wattmodels.types import UNKNOWN_STATE, Bools, Ints, Past


@dataclass(frozen=True)
class Epochs:
    """In time order. Where `seen_start` is true, the epoch before it in these arrays is the one that it followed."""

    state: Ints
    start_min: Ints
    duration_min: Ints  # a lower bound unless both ends were seen; counts time before the window too
    seen_start: Bools
    seen_end: Bools  # false for one cut by a gap, and for the one still going on
    trainable: Bools  # all its known minutes are

    def __len__(self) -> int:
        return len(self.state)


def epochs_of(past: Past, row: int) -> Epochs:
    minutes = past.minutes
    state = minutes.state[row]
    first = np.flatnonzero(np.diff(state, prepend=np.int8(UNKNOWN_STATE - 1)))
    last = np.append(first[1:], len(state))[: len(first)] - 1
    known = state[first] != UNKNOWN_STATE
    duration_min = minutes.elapsed_min[row, last].astype(np.int64)
    barred = np.r_[0, np.cumsum(~minutes.trainable[row] & ~np.isnan(minutes.watts[row]))]
    return Epochs(
        state=state[first][known],
        start_min=(minutes.start_min + last + 1 - duration_min)[known],
        duration_min=duration_min[known],
        seen_start=np.r_[False, known][:-1][known],
        seen_end=np.r_[known, False][1:][known],
        trainable=(barred[last + 1] == barred[first])[known],
    )
