"""What the last few hours of the mains say of this minute.

Everything is in whole watts and minutes, so a minute's features are the same whichever other minutes are worked out
with it.
"""

from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wattmodels.types import Bools, Floats, Ints

WINDOW_MIN = 160  # reaches from a dishwasher's last heating back to its first
HOLD_MIN = 20  # a reading stands in for this many missing ones, so that a short gap makes no edges
_LIMIT_W = 1_000_000  # a window's sum fits 32 bits
_STEPS_W = (40, 400, 1400)  # a compressor, a small heater, a large one
_SPANS_MIN = (5, 15, 45, WINDOW_MIN)
_BEFORE_MIN = np.arange(12)
_HEATER_W = 1200


def whole_watts(watts: Floats) -> Ints:
    """Rounded, with short gaps bridged and longer ones as zero."""
    minutes = np.arange(len(watts))
    known = np.isfinite(watts)
    latest = np.maximum.accumulate(np.where(known, minutes, -HOLD_MIN - 1))
    held = np.where(minutes - latest <= HOLD_MIN, watts[np.maximum(latest, 0)], 0)
    return np.asarray(np.rint(held.clip(-_LIMIT_W, _LIMIT_W)), np.int32)


def less_plugs(mains_w: Floats, plugs_w: Iterable[Floats]) -> Ints:
    """The mains without what the plugs measured, in whole watts."""
    return whole_watts(mains_w) - sum(whole_watts(plug_w) for plug_w in plugs_w)


def windows_of(watts: Ints) -> Ints:
    """A view, [minute, minutes ago], with zeros before the start."""
    return sliding_window_view(np.concatenate([np.zeros(WINDOW_MIN - 1, np.int32), watts]), WINDOW_MIN)[:, ::-1]


def features_of(windows: Ints, minute_of_day: Ints) -> Floats:
    """[minute, feature]"""
    now = windows[:, 0]
    columns = [minute_of_day, now, *(now - windows[:, ago] for ago in (1, 2, 3)), windows[:, 1] - windows[:, 2]]
    for span in _SPANS_MIN:
        recent = windows[:, :span]
        columns += [now - recent.min(axis=1), recent.max(axis=1) - now]
    changes = np.abs(windows[:, :45] - windows[:, 1:46])
    columns += [changes[:, :5].sum(axis=1), (changes > 300).sum(axis=1), changes[:, :20].clip(0, 100).sum(axis=1)]
    for step_w in _STEPS_W:
        columns += _open_step(windows, step_w)
    columns += _earlier_heating(windows)
    return np.array(columns, np.float32).T


def _at(windows: Ints, ago: Ints) -> Ints:
    return windows[np.arange(len(windows)), np.minimum(ago, WINDOW_MIN - 1)]


def _first(found: Bools) -> Ints:
    """How many minutes ago each row was last true; the window's length if never."""
    return np.where(found.any(axis=1), found.argmax(axis=1), WINDOW_MIN)


def _open_step(windows: Ints, step_w: int) -> list[Ints]:
    """The last rise of at least this size that the mains has not come back from, and what led up to it."""
    now = windows[:, 0]
    age = _first(windows < (now - step_w)[:, None])
    before = windows[np.arange(len(windows))[:, None], np.minimum(age[:, None] + _BEFORE_MIN, WINDOW_MIN - 1)]
    foot = np.minimum(before[:, 0], before[:, 1])
    top = np.maximum(_at(windows, np.maximum(age - 1, 0)), _at(windows, np.maximum(age - 2, 0)))
    unrest = np.abs(before[:, 1:-1] - before[:, 2:]).clip(0, 100)
    floor = before.min(axis=1)
    return [
        age,
        now - foot,
        top - foot,
        now - floor,
        before[:, 1] - floor,
        unrest[:, :4].sum(axis=1),
        unrest.sum(axis=1),
    ]


def _earlier_heating(windows: Ints) -> list[Ints]:
    floor = windows.min(axis=1)
    ago = np.arange(WINDOW_MIN)
    hot = windows > (floor + _HEATER_W)[:, None]
    age = _first(~hot)
    lasting = hot[:, :-3] & hot[:, 1:-2] & hot[:, 2:-1] & hot[:, 3:]
    ended = _first(lasting & (ago[:-3] > age[:, None]))
    began = _first(~hot & (ago > ended[:, None]))
    height = _at(windows, ended + 1) - np.minimum(
        _at(windows, np.maximum(ended - 1, 0)), _at(windows, np.maximum(ended - 2, 0))
    )
    return [
        age,
        ended - age,
        began - ended,
        began - age,
        height,
        hot[:, :60].sum(axis=1) - np.minimum(age, 60),
        hot.sum(axis=1) - age,
    ]
