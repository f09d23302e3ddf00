"""What the minutes already seen and the `next` paths say about longer steps."""

from collections.abc import Mapping

import numpy as np

from wattmodels.blending.summary import Summary
from wattmodels.types import NEXT_MIN, SLOT_MIN, Floats, Grid, Past, Paths

_TRUST_AT_ORIGIN, _TRUST_AT_END = 0.9, 0.2  # in the `next` paths, against the day's own curve


def opened_by_next(day: Summary, next_paths: Mapping[int, Paths], past: Past) -> Summary:
    """The day's curve with its first hours drawn toward the `next` forecast, which knows what is running."""
    step_min, seen_min = day.grid.step_min, past.origin_min - day.grid.start_min
    near = Grid(day.grid.start_min, step_min, (seen_min + NEXT_MIN) // step_min)
    opening = Summary.of(_stepped(next_paths, past, near), len(past.meters), near)
    curves, share = day.curves.copy(), np.zeros(day.curves[:, 0].shape, np.float32)
    curves[..., : near.steps] = opening.curves
    trust = np.interp(near.times_min + step_min / 2 - past.origin_min, [0, NEXT_MIN], [_TRUST_AT_ORIGIN, _TRUST_AT_END])
    trust[0] += (1 - trust[0]) * seen_min / step_min
    share[opening.covered & day.covered, : near.steps] = trust
    return day.toward(curves, share)


def peak_chance(paths: Paths, past: Past, row: int, limit_w: float) -> tuple[float | None, float]:
    """This quarter-hour's mean so far, and the chance that its whole mean passes the limit."""
    slot = Grid(past.origin_min - past.origin_min % SLOT_MIN, SLOT_MIN, 1)
    seen_w = _seen_w(past, slot)[row]
    seen_w = seen_w[~np.isnan(seen_w)]
    chance = float((_stepped({row: paths}, past, slot)[row].watts > limit_w).mean())
    return float(seen_w.mean()) if len(seen_w) else None, chance


def _seen_w(past: Past, grid: Grid) -> Floats:
    """[meter, minute]: the part of the first step that is already over."""
    return past.minutes.between(grid.start_min, past.origin_min).watts


def _stepped(by_row: Mapping[int, Paths], past: Past, grid: Grid) -> dict[int, Paths]:
    """Minute paths as means over the grid's steps. The first step begins with the minutes already seen."""
    step = (past.origin_min + np.arange(NEXT_MIN) - grid.start_min) // grid.step_min
    in_step = (step[:, None] == np.arange(grid.steps)).astype(np.float32)  # [minute, step]: a product sums by step
    seen_w, first = _seen_w(past, grid), np.eye(1, grid.steps, dtype=np.float32)
    seen_sums_w = np.nansum(seen_w, axis=1, keepdims=True) * first
    counts = in_step.sum(axis=0) + (~np.isnan(seen_w)).sum(axis=1, keepdims=True, dtype=np.float32) * first
    on_w = past.on_w
    has_run = (seen_w > on_w[:, None]).any(axis=1, keepdims=True) * first
    found = {}
    for row, paths in by_row.items():
        runs = (paths.watts > on_w[row]).astype(np.float32) @ in_step > 0
        found[row] = Paths(
            (paths.watts @ in_step + seen_sums_w[row]) / counts[row],
            (paths.mean_w @ in_step + seen_sums_w[row]) / counts[row],
            np.maximum(runs.sum(axis=0, dtype=np.float32) / len(runs), has_run[row]),
        )
    return found
