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
    stepped = {row: _stepped(paths, past, row, near) for row, paths in next_paths.items()}
    opening = Summary.of(stepped, len(past.meters), near)
    curves, share = day.curves.copy(), np.zeros(day.curves[:, 0].shape, np.float32)
    curves[..., : near.steps] = opening.curves
    trust = np.interp(near.times_min + step_min / 2 - past.origin_min, [0, NEXT_MIN], [_TRUST_AT_ORIGIN, _TRUST_AT_END])
    trust[0] += (1 - trust[0]) * seen_min / step_min
    share[opening.covered & day.covered, : near.steps] = trust
    return day.toward(curves, share)


def peak_chance(paths: Paths, past: Past, row: int, limit_w: float) -> tuple[float | None, float]:
    """This quarter-hour's mean so far, and the chance that its whole mean passes the limit."""
    slot = Grid(past.origin_min - past.origin_min % SLOT_MIN, SLOT_MIN, 1)
    seen_w = past.minutes.between(slot.start_min, slot.end_min).watts[row]
    seen_w = seen_w[~np.isnan(seen_w)]
    chance = float((_stepped(paths, past, row, slot).watts > limit_w).mean())
    return float(seen_w.mean()) if len(seen_w) else None, chance


def _stepped(paths: Paths, past: Past, row: int, grid: Grid) -> Paths:
    """Minute paths as means over the grid's steps. The first step begins with the minutes already seen."""
    seen_w = past.minutes.between(grid.start_min, past.origin_min).watts[row]
    seen_w = seen_w[~np.isnan(seen_w)]
    ahead_min = grid.end_min - past.origin_min
    starts = np.maximum(grid.times_min - past.origin_min, 0)
    counts, seen_sum_w = np.diff(starts, append=ahead_min).astype(np.float32), np.zeros(grid.steps, np.float32)
    counts[0], seen_sum_w[0] = counts[0] + len(seen_w), seen_w.sum()

    def means(watts: Floats) -> Floats:
        return np.asarray((np.add.reduceat(watts[..., :ahead_min], starts, axis=-1) + seen_sum_w) / counts)

    on_w = past.levels[row].on_w
    p_on = (np.maximum.reduceat(paths.watts[:, :ahead_min], starts, axis=1) > on_w).mean(axis=0)
    p_on = np.maximum(p_on, np.maximum.reduceat(paths.p_on[:ahead_min], starts))
    p_on[0] = 1 if (seen_w > on_w).any() else p_on[0]
    return Paths(means(paths.watts), means(paths.mean_w), p_on)
