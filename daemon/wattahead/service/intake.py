"""A home's meters on a timer: each minute is closed once, in order, whether or not a message comes."""

from collections.abc import Mapping

from wattahead.inputs.meters import ClosedMinute, MeterInputs
from wattahead.settings.meters import MeterSettings

MAX_CATCH_UP_MIN = 120  # after a longer stall, such as a suspend, no held reading says anything


class Intake:
    def __init__(self, meters: Mapping[str, MeterSettings], now_s: float) -> None:
        self.inputs = MeterInputs(meters)
        self.open_min = int(now_s // 60)
        self._closed: list[ClosedMinute] = []

    def receive(self, topic: str, payload: bytes, retained: bool, at_s: float) -> None:
        if at_s >= 60 * (self.open_min + 1):
            self._close_until(at_s)
        self.inputs.receive(topic, payload, retained, at_s)

    def connection_lost(self, at_s: float) -> None:
        self._close_until(at_s)
        self.inputs.connection_lost(at_s)

    def take_closed(self, now_s: float) -> list[ClosedMinute]:
        self._close_until(now_s)
        closed, self._closed = self._closed, []
        return closed

    def shift_clock(self, before_s: float, delta_s: float) -> None:
        self.inputs.shift_clock(delta_s)
        self.open_min = int((before_s + delta_s) // 60)

    def _close_until(self, now_s: float) -> None:
        now_min = int(now_s // 60)
        if now_min - self.open_min > MAX_CATCH_UP_MIN:
            self.inputs.connection_lost(60.0 * (self.open_min + 1))
            self._closed.append(self.inputs.close_minute(self.open_min))
            self.open_min = now_min - 1
        while self.open_min < now_min:
            self._closed.append(self.inputs.close_minute(self.open_min))
            self.open_min += 1
