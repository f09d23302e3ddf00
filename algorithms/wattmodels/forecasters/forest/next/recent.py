"""Continuations from the last day, which the trees may not have seen."""

import numpy as np

from wattmodels.forecasters.forest.next.features import LOOKBACK_MIN
from wattmodels.types import Bools, Floats, Ints

MATCH_MIN = 120
_AGO_MIN = np.arange(MATCH_MIN)[::-1]
_KERNEL = sum(
    share * np.exp(-_AGO_MIN / decay_min) / np.exp(-_AGO_MIN / decay_min).sum()
    for share, decay_min in ((0.7, 40), (0.3, 3))
).astype(np.float32)
_LAGS_MIN = np.arange(1, LOOKBACK_MIN - MATCH_MIN + 1)
_FRESHNESS = np.exp(-_LAGS_MIN / 700).astype(np.float32)
_BEST = 16
_PRIOR = 12
_REF_Q = 0.15
_NOISE = 0.0003


def mismatches(roots: Floats) -> Floats:
    """[series, lag]: how far the last MATCH_MIN minutes are from those that ended 1, 2, ... minutes earlier."""
    centred = roots.astype(np.float64) - roots[:, -1:]
    latest = centred[:, -MATCH_MIN:]

    def spectrum(values: Floats) -> Floats:
        return np.fft.rfft(values, LOOKBACK_MIN)

    both = spectrum(centred**2) * spectrum(_KERNEL[::-1]) - 2 * spectrum(centred) * spectrum(
        (latest * _KERNEL)[:, ::-1]
    )
    by_end = np.fft.irfft(both, LOOKBACK_MIN)[:, MATCH_MIN - 1 : -1] + (latest**2 @ _KERNEL)[:, None]
    return np.maximum(by_end[:, ::-1], 0).astype(np.float32)


def matching_lags_min(
    mismatch: Floats, known: Bools, rival_mismatch: Floats, scale_w: float, days: float, paths: int
) -> Ints:
    noise = _NOISE * scale_w
    middle = mismatch[1:-1]
    dips = (
        (middle < mismatch[:-2] - 1e-3 * noise) & (middle <= mismatch[2:]) & known[::-1][2 : len(mismatch)]
    ).nonzero()[0] + 1
    rival = np.sort(rival_mismatch)[int(_REF_Q * len(rival_mismatch))]
    weights = np.exp(1 - (mismatch[dips] + noise) / (rival + noise)) * _FRESHNESS[dips]
    best = weights.argsort()[-_BEST:]
    running_sum = weights[best].cumsum()
    total = float(running_sum[-1]) if len(best) else 0.0
    count = int(paths * total / (total + _PRIOR * (days / 10) ** 0.5))
    return _LAGS_MIN[dips[best[running_sum.searchsorted((np.arange(count) + 0.5) * total / max(count, 1))]]]


_TOP, _TOL, _FLOOR, _SD = 0.7, 0.1, 0.02, 0.8
_RECENCY = np.array([1, 2, 3, 4]) / 10


def rhythm_w(watts: Floats, high_w: float, paths: int, steps: int, rng: np.random.Generator) -> Floats:
    none = np.empty((0, steps), np.float32)
    above = watts > high_w
    before = (above[1:] != above[:-1]).nonzero()[0][-8:]
    if len(before) < 8:
        return none
    crossings = before + (high_w - watts[before]) / (watts[before + 1] - watts[before])
    periods_min = np.maximum(crossings[2:] - crossings[:-2], 1)
    period_min, now = periods_min[-1], len(watts) - 1
    unsteadiness = np.sqrt(_RECENCY @ np.log(periods_min[2:] / periods_min[:-2]) ** 2)
    overdue = max(now - crossings[-1] - (crossings[-2] - crossings[-3]), 0) / period_min
    count = int(paths * _TOP * np.exp(-(unsteadiness**2 + overdue**2) / _TOL**2))
    if not count:
        return none
    cycles = (np.arange(1, steps + 1) + now - crossings[-1]) / period_min + 0.5
    tempo = np.exp(rng.normal(0, _SD * unsteadiness + _FLOOR, (count, 1)) * np.sqrt(cycles))
    return np.interp(now - period_min + tempo.cumsum(axis=1) % period_min, np.arange(len(watts)), watts).astype(
        np.float32
    )
