"""The home's activity level, and the chance that nobody is in.

The paper's low state means absent *or asleep*. A second small chain tells the two apart: somebody is in, everybody is
out for some hours, or away for days. Quiet at night fits all three. Quiet by day, hour after hour, fits only the last
two, and one busy hour fits only the first.
"""

import numpy as np

from wattmodels.forecasters.hmm import chain
from wattmodels.forecasters.hmm.hours import Hours, hours_of
from wattmodels.forecasters.hmm.parameters import GammaHmm
from wattmodels.localtime import HOUR_MIN
from wattmodels.results import Occupancy
from wattmodels.types import Arrays, Fitted, Past

_WINDOW_HOURS = 64  # two whole days and a night: enough to be sure of a trip
_SLEEP_HOURS = 8
_BEDTIMES = (21, 22, 23, 0, 1, 2)
_QUIET_RATIO = 1.5  # a state this near the lowest is the fridge's doing, as in the paper's apartment 5
_QUIET_WHEN_EMPTY = 0.97  # timers and thermostats fill the rest

# Hourly moves between in, out and away. No meter labels these, so they are priors: the home empties about
# every other day, for six hours or so; one outing in twenty is a trip of four days; nobody leaves in their sleep.
_WAKING_MOVES = np.array([[0.96, 0.038, 0.002], [0.16, 0.84, 0], [0.015, 0, 0.985]])
_NIGHT_MOVES = np.array([[0.998, 0.0019, 0.0001], [0.3, 0.7, 0], [0.002, 0, 0.998]])


def fit_presence(model: GammaHmm, hours: Hours) -> Arrays:
    """The home's night, and how often each hour of the day is quiet while somebody is in."""
    quiet_states = model.mean_w <= _QUIET_RATIO * model.mean_w[0]
    quiet, clock = quiet_states[model.decode(hours)], hours.minute_of_day // HOUR_MIN
    profile = (np.bincount(clock, quiet * hours.seen, 24) + 1) / (np.bincount(clock, hours.seen, 24) + 2)
    nights = (np.array(_BEDTIMES)[:, None] + np.arange(_SLEEP_HOURS)) % 24
    night = np.isin(np.arange(24), nights[profile[nights].sum(axis=1).argmax()])
    # Half of the quiet waking hours are taken to be absences: (profile / 2) / (1 - profile / 2) is left.
    quiet_when_in = np.where(night, np.minimum(profile, _QUIET_WHEN_EMPTY), profile / (2 - profile))
    return {"quiet_states": quiet_states, "night": night, "quiet_when_in": quiet_when_in}


def occupancy(fitted: Fitted, past: Past) -> Occupancy | None:
    """As of the origin, from nothing later. None without a fit, or with no reading in this hour or the last."""
    # A car or a dishwasher on a timer is no sign of life, so `base` is the better witness.
    row = next((row for row in (past.base, past.total) if past.meters[row].name in fitted), None)
    if row is None:
        return None
    arrays, hours = fitted[past.meters[row].name], hours_of(past, row, _WINDOW_HOURS)
    if not hours.seen[-2:].any():
        return None
    model = GammaHmm.from_arrays(arrays)
    transitions = model.transitions(hours.minute_of_day)
    levels = chain.filtered(transitions, model.likelihood(hours))[1:]
    expected = levels[-3] @ transitions[-2]
    residual = float(model.residuals(hours, expected[None], np.array([-2]))[0])

    clock = hours.minute_of_day // HOUR_MIN
    quiet = (levels @ arrays["quiet_states"])[:, None]
    usually = np.full((len(hours), 3), _QUIET_WHEN_EMPTY)
    usually[:, 0] = arrays["quiet_when_in"][clock]
    weight = np.where(hours.mean_w > 0, hours.seen, 0)  # while solar covers the load, the meter says nothing of it
    evidence = (quiet * usually + (1 - quiet) * (1 - usually)) ** weight[:, None]
    moves = np.where(arrays["night"][clock, None, None], _NIGHT_MOVES, _WAKING_MOVES)
    moves[0] = moves[0, 0]  # the window opens with somebody in
    return Occupancy(
        level=int(levels[-1].argmax()),
        p_level=tuple(levels[-1].tolist()),
        p_empty=float(1 - chain.filtered(moves, evidence)[-1, 0]),
        residual=None if np.isnan(residual) else residual,
    )
