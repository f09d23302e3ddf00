"""Draw the paths of several series at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wattmodels.forecasters.forest.next import recent
from wattmodels.forecasters.forest.next.features import LOOKBACK_MIN, describe
from wattmodels.forecasters.forest.next.library import Library
from wattmodels.forecasters.forest.next.traces import Trace
from wattmodels.localtime import Calendar
from wattmodels.trees import leaves_together
from wattmodels.types import Floats, Grid, Ints

_BAND = 0.4
_SHIFT_DECAY_MIN = 150


@dataclass(frozen=True)
class Request:
    library: Library
    trace: Trace
    rng: np.random.Generator


def sample_paths(requests: Sequence[Request], calendar: Calendar, grid: Grid) -> list[Floats]:
    """[path, step] for each request, in random order."""
    if not requests:
        return []
    watts = np.array([request.trace.watts for request in requests])
    marks_w = np.array([request.library.marks_w for request in requests])
    features = describe(watts, marks_w, np.array([LOOKBACK_MIN]), np.array([grid.start_min]), calendar)
    leaves = leaves_together([request.library.trees for request in requests], list(features[:, None]))
    roots = np.sqrt(np.maximum(watts - marks_w[:, :1], 0))
    return [
        _paths_w(request, leaf[0], root, mismatch, grid.steps)
        for request, leaf, root, mismatch in zip(requests, leaves, roots, recent.mismatches(roots), strict=True)
    ]


def _paths_w(request: Request, leaves: Ints, roots: Floats, mismatch: Floats, steps: int) -> Floats:
    library, watts, rng = request.library, request.trace.watts, request.rng
    floor_w, low_w, _, high_w = library.marks_w.tolist()
    starts = rng.permutation(library.moments[library.members[leaves].ravel()])
    paths_w = library.stretches_w(starts - 1, steps + 1)

    rivals = np.sqrt(np.maximum(library.stretches_w(starts[:32] - recent.MATCH_MIN, recent.MATCH_MIN) - floor_w, 0))
    rival_mismatch = (rivals - roots[-recent.MATCH_MIN :]) ** 2 @ recent._KERNEL
    repeats_w = recent.rhythm_w(watts, high_w, len(starts), steps, rng)
    left = len(starts) - len(repeats_w)
    lags_min = recent.matching_lags_min(
        mismatch, request.trace.known, rival_mismatch, high_w - floor_w, float(library.days), left
    )[:, None]
    paths_w[: len(lags_min), 0] = watts[-1 - lags_min[:, 0]]
    paths_w[: len(lags_min), 1:] = watts[np.arange(steps) % lags_min - lags_min]
    paths_w = _shifted(paths_w, watts[-1], floor_w, low_w)
    paths_w[left:] = repeats_w
    return rng.permutation(paths_w)


def _shifted(paths_w: Floats, now_w: float, floor_w: float, low_w: float) -> Floats:
    then_w, after_w = paths_w[:, :1], paths_w[:, 1:]
    band_w = _BAND * (np.abs(then_w - floor_w) + (low_w - floor_w))
    stays = np.logical_and.accumulate(np.abs(after_w - then_w) <= band_w, axis=1)
    fading = np.exp(-np.arange(after_w.shape[1], dtype=np.float32) / _SHIFT_DECAY_MIN)
    return after_w + np.clip(now_w - then_w, -2 * band_w, 2 * band_w) * fading * stays
