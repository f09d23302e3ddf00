"""What a load looks like at a glance."""

from typing import NamedTuple


class Signature(NamedTuple):
    power_w: float
    duration_min: float
    per_day: float

    def describe(self) -> str:
        power = f"about {float(f'{self.power_w:.2g}'):,.0f} W"
        if not self.per_day:
            return f"{power} all the time"
        minutes = max(round(self.duration_min), 1)
        duration = f"{minutes} min" if minutes < 90 else f"{round(minutes / 30) / 2:g} h"
        periods = (("day", self.per_day), ("week", 7 * self.per_day), ("month", 30 * self.per_day))
        period, times = next((each for each in periods if each[1] >= 0.9), periods[-1])
        how_often = {0: "less than once", 1: "once", 2: "twice"}.get(round(times), f"{times:.0f} times")
        return f"{power} for {duration}, {how_often} a {period}"
