"""Energy used, from a counter that may reset, roll back or read nonsense for a moment."""

import math

MAX_COUNTER_W = 150_000.0  # twice the largest domestic supply; a faster rise is a glitch or a new meter
_SHORTEST_S = 60.0  # a coarse counter ticks a whole kWh between two readings, however close
_BACK_WITHIN = 0.1  # of a jump's size: a reading this near the old value has come back


class Counter:
    """Turns readings into the energy used since the one before. Never negative.

    A fall, or an impossible rise, counts as nothing. The next change then tells what it was: a glitch, if the
    counter is back near its old value, and counting goes on from there; else a reset, and it goes on from the new.

    >>> counter = Counter()
    >>> [counter.used_wh(reading, 60 * n) for n, reading in enumerate([412_500, 0, 412_510, 0, 20])]
    [nan, 0.0, 10, 0.0, 20]
    """

    __slots__ = ("_before_jump_wh", "_last_s", "_last_wh", "jumps")

    def __init__(self) -> None:
        self._last_wh = math.nan
        self._last_s = 0.0
        self._before_jump_wh: float | None = None
        self.jumps = 0

    def used_wh(self, reading_wh: float, at_s: float) -> float:
        """NaN for the first reading."""
        since_wh, since_s = self._last_wh, self._last_s
        self._last_wh, self._last_s = reading_wh, at_s
        if reading_wh == since_wh:
            return 0.0
        before_wh, self._before_jump_wh = self._before_jump_wh, None
        if before_wh is not None and _came_back(before_wh, since_wh, reading_wh):
            return max(reading_wh - before_wh, 0.0)
        used_wh = reading_wh - since_wh
        if used_wh < 0 or used_wh > MAX_COUNTER_W * max(at_s - since_s, _SHORTEST_S) / 3600:
            self._before_jump_wh = since_wh
            self.jumps += 1
            return 0.0
        return used_wh


def _came_back(before_wh: float, jumped_wh: float, now_wh: float) -> bool:
    slack_wh = _BACK_WITHIN * abs(jumped_wh - before_wh)
    if jumped_wh < before_wh and before_wh <= now_wh <= 2 * before_wh:  # beyond, it is a daily counter's new day
        return now_wh - before_wh <= max(slack_wh, MAX_COUNTER_W * _SHORTEST_S / 3600)
    return abs(now_wh - before_wh) <= min(slack_wh, MAX_COUNTER_W)
