"""Learn each meter's limits from its own history."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wattmodels.alerts.board import Board
from wattmodels.alerts.drift import WINDOW_HOURS, hour_mean_w, steady_draw
from wattmodels.alerts.normal import STALE_MIN, Normal
from wattmodels.alerts.rhythm import BRIDGE_MIN
from wattmodels.alerts.watch import is_watched
from wattmodels.localtime import DAY_MIN, HOUR_MIN, WEEK_MIN
from wattmodels.tracking.cycles.loads import Load, Nature
from wattmodels.tracking.cycles.spells import spells_of, trainable_watts
from wattmodels.types import Bools, Fitted, Floats, Ints, Json, Past

_MIN_DAYS, _MIN_DAYS_BY_HAND = 3, 14
_MIN_SPELLS = 8
_MAX_STALE_MIN = 2 * HOUR_MIN
_MIN_UNUSED_MIN = 4 * DAY_MIN  # longer than a long weekend
_MIN_STARTS = 5
_MIN_DRIFT, _MAX_DRIFT = 1.2, 1.6  # mains voltage alone moves a heater's draw by a tenth


def fit_alerts(past: Past, cycles: Fitted, serving: Fitted, checkpoint: Json | None) -> Fitted:
    """A meter keeps its serving limits while it has a fault, or too little history for new ones."""
    states = checkpoint["meters"] if checkpoint else {}
    fitted: Fitted = {}
    for row, meter in enumerate(past.meters):
        if not is_watched(meter):
            continue
        board = Board(meter.name, states.get(meter.name, {}).get("board"))
        normal = Normal()
        if meter.role == "appliance" and meter.name in cycles:
            watts = np.where(past.minutes.measured[row], trainable_watts(past, row), np.nan)
            load = Load.of(cycles[meter.name], meter.kind)
            drift = board.accepted.get("power_drift")
            since = max(drift.since_min - past.minutes.start_min, 0) if drift else 0
            normal = _with_draw(_rhythm(watts, load), watts[since:], load)
        if meter.name in serving and (board.faults or normal == Normal()):
            normal = Normal.of(serving[meter.name])
        fitted[meter.name] = replace(normal, stale_min=_stale_min(past.minutes.measured[row])).to_arrays()
    return fitted


def _stale_min(measured: Bools) -> float:
    """Longer than the dropouts that a meter with poor reception has every week."""
    gaps = spells_of(~measured)
    gaps = gaps[(gaps[:, 0] > 0) & (gaps[:, 1] < len(measured))]
    lengths_min = np.sort(gaps[:, 1] - gaps[:, 0])[::-1]
    lengths_min = lengths_min[lengths_min < _MAX_STALE_MIN]
    rank = max(int(measured.sum()) // WEEK_MIN, 2)
    return float(np.clip(1.5 * lengths_min[rank], STALE_MIN, _MAX_STALE_MIN)) if len(lengths_min) > rank else STALE_MIN


def _rhythm(watts: Floats, load: Load) -> Normal:
    days = np.count_nonzero(~np.isnan(watts)) / DAY_MIN
    if days < _MIN_DAYS or load.nature == Nature.UNKNOWN:
        return Normal()
    if load.nature == Nature.ALWAYS_ON:
        on_w = load.standby_w / 3
        off_min = _spell_lengths(watts, on_w, BRIDGE_MIN)[1]
        return Normal(on_w, dead_min=max(HOUR_MIN, _limit(off_min, days, 1.5) if len(off_min) else 0))

    by_hand = load.nature == Nature.HAND_STARTED
    on_min, off_min = _spell_lengths(watts, load.on_w, BRIDGE_MIN)
    if min(len(on_min), len(off_min)) < _MIN_SPELLS or (by_hand and days < _MIN_DAYS_BY_HAND):
        return Normal()
    if by_hand:
        return _by_hand(watts, load, on_min)
    starts = np.flatnonzero((watts[1:] > load.on_w) & (watts[:-1] <= load.on_w))
    in_hour = np.arange(1, len(starts) + 1) - np.searchsorted(starts, starts - HOUR_MIN, side="right")
    usual_on_min, usual_off_min = float(np.median(on_min)), float(np.median(off_min))
    return Normal(
        load.on_w,
        usual_on_min=usual_on_min,
        stuck_on_min=max(_limit(on_min, days, 1.3), 3 * usual_on_min, 1.5 * HOUR_MIN),
        usual_off_min=usual_off_min,
        dead_min=max(_limit(off_min, days, 1.3), 2 * usual_off_min, 1.5 * HOUR_MIN),
        usual_starts=float(np.ceil(np.quantile(in_hour, 0.95))) if len(starts) else 0,
        short_cycling_starts=max(np.ceil(_limit(in_hour, days, 1.3)) + 1, _MIN_STARTS) if len(starts) else 0,
    )


def _by_hand(watts: Floats, load: Load, on_min: Ints) -> Normal:
    """People are less regular than thermostats, so the margins are wider."""
    off_min = _spell_lengths(watts, load.on_w, len(watts))[1]
    between_min = off_min[off_min > HOUR_MIN]
    regular = len(between_min) >= _MIN_SPELLS
    return Normal(
        load.on_w,
        usual_on_min=float(np.quantile(on_min, 0.75)),
        stuck_on_min=max(2 * on_min.max(), on_min.max() + HOUR_MIN),
        usual_off_min=float(np.median(between_min)) if regular else 0,
        unused_min=max(_limit(between_min, np.inf, 1.5), 4 * np.median(between_min), _MIN_UNUSED_MIN) if regular else 0,
    )


def _spell_lengths(watts: Floats, on_w: float, bridge_min: int) -> tuple[Ints, Ints]:
    """The measured minutes of each spell on, and of each spell off, counted as they are live. The last is left out."""
    known = np.flatnonzero(~np.isnan(watts))
    on = watts[known] > on_w
    firsts = np.flatnonzero(np.r_[True, (on[1:] != on[:-1]) | (np.diff(known) > bridge_min + 1)])
    lengths_min, was_on = np.diff(firsts), on[firsts[:-1]]
    return lengths_min[was_on], lengths_min[~was_on]


def _limit(values: Ints, days: float, margin: float) -> float:
    """A margin over the highest value, and a wider one while the history is short.

    A lone outlier, such as a defrosting or a fault from before the first training, counts for little more than the
    third highest.
    """
    top = np.sort(values)[-3:]
    return float(min(top[-1], 1.25 * top[0]) * margin * (1 + 2 / days))


def _with_draw(normal: Normal, watts: Floats, load: Load) -> Normal:
    """Arm `power_drift`, unless the draw wanders so much by itself that a change would say nothing."""
    if normal == Normal() or load.working_w <= 0:
        return normal
    steady = steady_draw(watts, load.working_w)
    hours = steady[: len(steady) // HOUR_MIN * HOUR_MIN].reshape(-1, HOUR_MIN)
    hours = hours[hours.any(axis=1)]
    if len(hours) < 2 * WINDOW_HOURS:
        return normal
    means_w = np.asarray(hour_mean_w(hours.sum(axis=1), np.count_nonzero(hours, axis=1)))
    recent_w, draw_w = np.median(sliding_window_view(means_w, WINDOW_HOURS), axis=1), float(np.median(means_w))
    wander = float(np.exp(np.quantile(np.abs(np.log(recent_w / draw_w)), 0.98)))
    ratio = max(wander**2, _MIN_DRIFT)
    return replace(normal, draw_w=draw_w, drift_ratio=ratio) if ratio <= _MAX_DRIFT else normal
