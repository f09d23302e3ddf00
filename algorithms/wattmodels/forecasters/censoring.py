"""Censor a meter's state where its readings stopped, for the models that learn durations."""

from dataclasses import replace

import numpy as np

from wattmodels.tracking.states import BRIDGE_MIN
from wattmodels.types import UNKNOWN_STATE, Past


def as_witnessed(past: Past) -> Past:
    """The tracker holds a state into a gap. If the gap went on, nobody saw the state last so long."""
    state, missing = past.minutes.state.copy(), np.isnan(past.minutes.watts)
    for _ in range(BRIDGE_MIN):
        state[:, :-1][missing[:, :-1] & (state[:, 1:] == UNKNOWN_STATE)] = UNKNOWN_STATE
    return replace(past, minutes=replace(past.minutes, state=state))
