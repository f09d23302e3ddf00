"""Time-weighted minute means of a value that holds until it is replaced."""

import math

MIN_COVERED_S = 30.0  # a minute known for less than half its length is missing,
_MIN_OPENING_S = 5.0  # unless the meter has just begun to report
_MAX_OPEN_MINUTES = 180  # bounds the work and the memory when nothing closes them


class MinuteBins:
    __slots__ = ("_open", "now_s", "value")

    def __init__(self) -> None:
        self.value = math.nan
        self.now_s = -math.inf
        self._open: dict[int, list[float]] = {}  # minute -> [value * seconds, seconds, covered until]

    def advance(self, to_s: float) -> None:
        """Hold the value until then. Time never runs backwards."""
        if to_s <= self.now_s:
            return
        from_s, self.now_s = max(self.now_s, to_s - 60 * _MAX_OPEN_MINUTES), to_s
        while from_s < to_s and not math.isnan(self.value):
            minute = int(from_s // 60)
            until_s = min(to_s, 60.0 * (minute + 1))
            sums = self._open.get(minute)
            if sums is None:
                sums = self._open[minute] = [0.0, 0.0, 0.0]
                if len(self._open) > _MAX_OPEN_MINUTES + 1:
                    del self._open[min(self._open)]
            sums[0] += self.value * (until_s - from_s)
            sums[1] += until_s - from_s
            sums[2] = from_s = until_s

    def close(self, minute: int) -> float:
        """The minute's mean, or NaN. It and all earlier minutes are forgotten."""
        self.advance(60.0 * (minute + 1))
        total, covered_s, until_s = self._open.get(minute, (0.0, 0.0, 0.0))
        self._open = {later: sums for later, sums in self._open.items() if later > minute}
        needed_s = _MIN_OPENING_S if until_s == 60.0 * (minute + 1) else MIN_COVERED_S
        return total / covered_s if covered_s >= needed_s else math.nan

    def discard_from(self, first_minute: int) -> None:
        self._open = {minute: sums for minute, sums in self._open.items() if minute < first_minute}

    def shift(self, delta_s: float) -> None:
        """The clock jumped. What the open minutes hold moves to the minute that is now open."""
        sums = self._open.get(int(self.now_s // 60)) if self._open else None
        self.now_s += delta_s
        self._open = {int(self.now_s // 60): [sums[0], sums[1], self.now_s]} if sums else {}
