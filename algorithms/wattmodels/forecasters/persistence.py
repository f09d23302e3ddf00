"""The baseline that says nothing will change."""

import numpy as np

from wattmodels.types import Fitted, Floats, Grid, Past, Paths


class Persistence:
    """The last known value, held over the whole horizon."""

    def fit(self, past: Past, seed: int) -> Fitted:
        return {}

    def forecast(self, fitted: Fitted, past: Past, grid: Grid, seed: int) -> dict[int, Paths]:
        found = {}
        for row in past.targets:
            last_w = _last_known(past.minutes.watts[row])
            last_w = _last_known(past.slots.watts[row]) if last_w is None else last_w
            if last_w is not None:
                watts = np.full(grid.steps, last_w, np.float32)
                found[row] = Paths(watts[None], watts, np.full(grid.steps, last_w > past.levels[row].on_w, np.float32))
        return found


def _last_known(watts: Floats) -> float | None:
    known = watts[-1:] if len(watts) and not np.isnan(watts[-1]) else watts[~np.isnan(watts)]
    return float(known[-1]) if len(known) else None
