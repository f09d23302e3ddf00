"""Power, live, from an energy counter."""

import math

from wattahead.inputs.channel import Channel
from wattahead.inputs.counters import Counter
from wattahead.inputs.sources import Source
from wattahead.settings.meters import MeterSettings

_LONGEST_PAYOUT_S = 3600.0  # the slowest counters report hourly
_LONGEST_TICK_S = 900.0  # a tick after a longer rest is a load that has just started


class CounterChannel(Channel):
    """An energy counter. What it gained over one interval is paid out as power over the next, so no energy is lost.

    Nothing published is revised, and so the power lags by one interval.
    """

    def __init__(self, settings: MeterSettings, source: Source, sign: float) -> None:
        super().__init__(settings, source, sign)
        self._counter = Counter()
        self._read_s = self._rose_s = self._paid_by_s = -math.inf
        self._tick_wh = math.inf  # the counter's resolution, as far as it has shown it
        self._rate_w = math.nan

    def shift_clock(self, delta_s: float) -> None:
        super().shift_clock(delta_s)
        self._read_s += delta_s
        self._rose_s += delta_s
        self._paid_by_s += delta_s

    def _assume(self, reading: float, at_s: float) -> None:
        """A reading of unknown age is no base to count from."""

    def _start_resting(self, reading: float, at_s: float) -> None:
        self._counter = Counter()  # what it gained meanwhile belongs to the gap
        self._bins.value, self._rate_w, self._rose_s, self._paid_by_s = 0.0, 0.0, at_s, -math.inf

    def _power_w(self) -> float:
        return self._rate_w

    def _is_idle(self, reading: float) -> bool:
        return True  # whatever came before, a silent counter means no use

    def _hold(self, reading: float, at_s: float) -> None:
        used_wh = self._counter.used_wh(reading, at_s)
        interval_s, self._read_s = at_s - self._read_s, at_s
        if self.status != "live":  # what was used during a gap belongs to the gap
            self._bins.value, self._rose_s, self._paid_by_s = math.nan, at_s, -math.inf
            return
        if used_wh > 0:
            self._tick_wh = min(self._tick_wh, used_wh)
            if used_wh < 1.5 * self._tick_wh:  # a single tick has been building up since the last
                interval_s = max(interval_s, min(at_s - self._rose_s, _LONGEST_TICK_S))
            owed_wh = used_wh + (self._rate_w * (self._paid_by_s - at_s) / 3600 if self._paid_by_s > at_s else 0.0)
            payout_s = min(max(interval_s, 1.0), _LONGEST_PAYOUT_S)
            self._rate_w, self._rose_s, self._paid_by_s = owed_wh * 3600 / payout_s, at_s, at_s + payout_s
        elif self._paid_by_s <= at_s:
            self._rate_w = 0.0
        self._bins.value = self._rate_w

    def _advance(self, to_s: float) -> None:
        if self._bins.value > 0 and to_s > self._paid_by_s:
            super()._advance(self._paid_by_s)
            if self.status == "live":
                self._bins.value = 0.0
        super()._advance(to_s)
