"""What is kept of one series: its record, the trees, and a few past moments for each leaf."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from wattmodels.localtime import WEEK_MIN
from wattmodels.trees import Trees
from wattmodels.types import TRAINING_MIN, Arrays, Floats, Ints


@dataclass(frozen=True)
class Size:
    history_min: int
    moments: int  # drawn from the history
    trees: int
    moments_per_tree: int
    members: int  # moments kept for each leaf: a forecast has trees x members paths


FULL = Size(history_min=TRAINING_MIN, moments=16_000, trees=64, moments_per_tree=3000, members=2)
LEAN = Size(history_min=6 * WEEK_MIN, moments=8000, trees=32, moments_per_tree=2000, members=1)


@dataclass(frozen=True)
class Library:
    trees: Trees
    record: Ints  # [minute], int16: the series, in units of `unit_w`
    unit_w: Floats  # scalar
    moments: Ints  # [moment]: where in the record its continuation starts
    members: Ints  # [leaf, member], uint16: moments
    marks_w: Floats  # the floor, and the low, middle and high thresholds
    days: Floats  # scalar: how much history could be learned from

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        return cls(Trees.from_arrays(arrays), *(arrays[part.name] for part in fields(cls)[1:]))

    def to_arrays(self) -> Arrays:
        return self.trees.to_arrays() | {part.name: getattr(self, part.name) for part in fields(self)[1:]}

    def stretches_w(self, starts: Ints, length_min: int) -> Floats:
        """[start, minute] from the record."""
        return np.asarray(stretches(self.record, starts, length_min) * self.unit_w)


def stretches(values: Ints | Floats, starts: Ints, length: int) -> Floats:
    """[start, length]. This is numpy's `sliding_window_view` less its checks, which cost more than the copy."""
    values = np.ascontiguousarray(values)
    windows: Floats = np.ndarray((len(values) - length + 1, length), values.dtype, values, 0, 2 * values.strides)
    return windows[starts].astype(np.float32, copy=False)
