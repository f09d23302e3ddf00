"""Fill in the `total` and `base` rows of a block of readings."""

from dataclasses import dataclass

import numpy as np

from wattmodels.localtime import DAY_MIN
from wattmodels.recording.layout import Layout
from wattmodels.types import Bools, Floats

GONE_MIN = DAY_MIN  # a plug silent for this long was taken away; until then its share is unknown
_TOLERANCE_W, _TOLERANCE = 50, 0.15  # by which two meters may disagree on one load


@dataclass(frozen=True)
class Block:
    """[row, step] arrays, while they are being filled in."""

    watts: Floats
    measured: Bools
    trainable: Bools
    measured_before: Bools  # the steps that lead up to the block
    step_min: int

    def gone(self, rows: list[int]) -> Bools:
        if self.measured[rows].all():
            return np.zeros_like(self.measured[rows])
        span = GONE_MIN // self.step_min
        measured = np.concatenate([self.measured_before[rows, -span:], self.measured[rows]], axis=1)
        step = np.arange(measured.shape[1], dtype=np.int32)
        silent = step - np.maximum.accumulate(np.where(measured, step, -span - 1), axis=1)
        return np.asarray(silent[:, measured.shape[1] - self.watts.shape[1] :] > span)


def add_total(layout: Layout, block: Block) -> None:
    """Called before any estimate is filled in, so that none is counted twice."""
    parts = list(layout.total_parts)
    if len(parts) < 2:
        return
    watts = block.watts[parts]
    gone = np.zeros(watts.shape, bool) if layout.has_mains else block.gone(parts)
    total_w = np.where(gone.all(axis=0), np.nan, np.where(gone, 0, watts).sum(axis=0, dtype=np.float64))
    block.watts[layout.total] = total_w
    block.measured[layout.total] = block.trainable[layout.total] = ~np.isnan(total_w)


def add_base(layout: Layout, block: Block) -> None:
    rows = list(layout.deferred)
    if not rows:
        return
    total_w, watts = block.watts[layout.total], block.watts[rows]
    gone, missing = block.gone(rows), np.isnan(watts)
    deferred_w = np.where(gone & missing, 0, watts).sum(axis=0, dtype=np.float64)
    base_w = total_w - deferred_w
    if not layout.is_net:
        # More than the whole home draws: that load is not behind the mains meter, and the base is unknown.
        impossible = (deferred_w > 0) & (base_w < -_TOLERANCE_W - _TOLERANCE * deferred_w) & (total_w >= 0)
        base_w = np.where(impossible, np.nan, np.maximum(base_w, np.minimum(total_w, 0)))
    known = ~np.isnan(base_w)
    block.watts[layout.base] = base_w
    block.measured[layout.base] = known & block.measured[rows].all(axis=0)
    # An estimate is learned from only once it is all there will be: a drop-out must not leak into the base.
    block.trainable[layout.base] = known & (block.measured[rows] | (gone & ~missing)).all(axis=0)
