"""What is normal for one meter, and how far from it an alert begins."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from wattmodels.localtime import HOUR_MIN
from wattmodels.types import Arrays, Meter

STALE_MIN = 10  # the inputs have already waited out the meter's own rhythm before a minute counts as missing


@dataclass(frozen=True)
class Normal:
    """A limit of 0 means that its alert is not armed; a usual value of 0, that the limit is a kind's default."""

    on_w: float = 15.0  # above a fridge's lamp, and below the smallest compressor
    stale_min: float = STALE_MIN
    usual_on_min: float = 0
    stuck_on_min: float = 0
    usual_off_min: float = 0
    dead_min: float = 0
    unused_min: float = 0
    usual_starts: float = 0  # in an hour
    short_cycling_starts: float = 0
    draw_w: float = 0
    drift_ratio: float = 0  # up or down

    @classmethod
    def of(cls, fitted: Arrays | None) -> Self:
        known = {field.name for field in fields(cls)}
        return cls(**{name: float(value[0]) for name, value in (fitted or {}).items() if name in known})

    def to_arrays(self) -> Arrays:
        return {name: np.array([value], np.float64) for name, value in vars(self).items()}

    def or_defaults(self, meter: Meter) -> Self:
        """With the cautious limits of the meter's kind, until its own history has taken over."""
        if self.usual_on_min or self.usual_off_min or self.dead_min:
            return self
        return replace(self, **_KIND_LIMITS.get(meter.kind or "", {}))


_COLD = {"dead_min": 4 * HOUR_MIN, "stuck_on_min": 12 * HOUR_MIN, "short_cycling_starts": 8}
_KIND_LIMITS: dict[str, dict[str, int]] = {
    **dict.fromkeys(("fridge", "refrigerator", "freezer", "fridge_freezer"), _COLD),
    "water_heater": {"dead_min": 36 * HOUR_MIN, "stuck_on_min": 8 * HOUR_MIN},
    **dict.fromkeys(("washer", "washing_machine", "dishwasher", "dryer", "tumble_dryer"), {"stuck_on_min": 480}),
    "oven": {"stuck_on_min": 8 * HOUR_MIN},
    **dict.fromkeys(("kettle", "microwave"), {"stuck_on_min": HOUR_MIN}),
}
