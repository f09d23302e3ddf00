"""Alerts from how long a meter stays on, off or silent, and from how often it starts."""

from dataclasses import asdict, dataclass, field
from math import ceil

from wattmodels.alerts.board import Board
from wattmodels.alerts.normal import Normal
from wattmodels.localtime import HOUR_MIN
from wattmodels.results import AlertKind
from wattmodels.tracking.cycles.phrases import duration
from wattmodels.types import Json

SILENT, OFF, ON = 0, 1, 2
BRIDGE_MIN = HOUR_MIN  # a spell is counted on across a gap this long; the gap itself never counts
_ACCEPTED_MARGIN = 1.5


@dataclass(slots=True)
class Counts:
    seen: bool = False
    silent_min: int = 0
    state: int = SILENT  # the last that was measured
    spell_min: int = 0  # measured minutes in that state
    since_min: int = 0  # when they began
    idle_min: int = 0  # measured minutes off while someone was at home
    starts_min: list[int] = field(default_factory=list)  # those of the last hour


class Rhythm:
    """Takes whole stretches of one state, and works out at which minute within them a limit was passed."""

    def __init__(self, board: Board, normal: Normal, saved: Json | None) -> None:
        self._board, self._normal = board, normal
        self.counts = Counts(**saved) if saved else Counts()
        self.counts.starts_min = list(self.counts.starts_min)
        self._limits: dict[AlertKind, float] = {
            "stale": normal.stale_min,
            "stuck_on": normal.stuck_on_min,
            "dead": normal.dead_min,
            "unused": normal.unused_min,
            "short_cycling": normal.short_cycling_starts,
        }

    def save(self) -> Json:
        return asdict(self.counts)

    @property
    def armed(self) -> set[AlertKind]:
        return {kind for kind, limit in self._limits.items() if limit and (kind != "stale" or self.counts.seen)}

    def value(self, kind: AlertKind) -> float:
        """What the kind's limit is compared with."""
        counts = self.counts
        values = {"stale": 0, "unused": counts.idle_min, "short_cycling": len(counts.starts_min)}
        return values.get(kind, counts.spell_min)

    def shift_clock(self, delta_min: int) -> None:
        self.counts.since_min += delta_min
        self.counts.starts_min = [start + delta_min for start in self.counts.starts_min]

    def skip(self, minutes: int) -> None:
        """Nobody was listening, which is not the meter's fault."""
        if minutes > BRIDGE_MIN:
            self.counts.spell_min = 0

    def add(self, state: int, start_min: int, minutes: int, empty: bool) -> None:
        counts = self.counts
        if state == SILENT:
            self._add_silence(start_min, minutes)
            return
        counts.seen = True
        if counts.silent_min:
            self._board.clear("stale", start_min + 1, f"is reporting again after {duration(counts.silent_min)}")
        if state != counts.state:
            self._switch(state, start_min)
        counts.silent_min = 0
        if state == ON:
            self._check_on(start_min, minutes)
        else:
            self._check_off(start_min, minutes, empty)
        counts.spell_min += minutes
        if counts.starts_min or "short_cycling" in self._board.raised:
            self._age_starts(start_min, minutes)

    def _limit(self, kind: AlertKind) -> int:
        limit = self._limits[kind]
        return limit and ceil(max(limit, _ACCEPTED_MARGIN * self._board.accepted_value(kind)))  # type: ignore[return-value]

    def _minutes_to(self, kind: AlertKind, so_far_min: int, minutes: int) -> int:
        """After how many of the new minutes the alert is due; 0 if it is not."""
        limit = self._limits[kind]
        if not limit or so_far_min + minutes < limit or not self._board.may_raise(kind):
            return 0
        due = max(self._limit(kind) - so_far_min, 1)
        return due if due <= minutes else 0

    def _add_silence(self, start_min: int, minutes: int) -> None:
        counts = self.counts
        if not counts.seen:
            return
        if due := self._minutes_to("stale", counts.silent_min, minutes):
            words = f"has sent no reading for {duration(counts.silent_min + due)}; check its meter and the network"
            self._board.raise_("stale", start_min + due, start_min - counts.silent_min, words)
        counts.silent_min += minutes
        if counts.silent_min > BRIDGE_MIN:
            counts.spell_min = 0

    def _switch(self, state: int, at_min: int) -> None:
        counts, board = self.counts, self._board
        if board.raised:
            lasted = duration(at_min - counts.since_min)
            if state == ON:
                board.clear("dead", at_min + 1, f"is running again after {lasted}", counts.spell_min)
                board.clear("unused", at_min + 1, f"is in use again after {lasted}", counts.idle_min)
            else:
                board.clear("stuck_on", at_min + 1, f"has stopped after running for {lasted}", counts.spell_min)
        if state == ON and counts.state == OFF and self._limits["short_cycling"]:
            self._add_start(at_min + 1)
        counts.state, counts.spell_min, counts.idle_min, counts.since_min = state, 0, 0, at_min

    def _check_on(self, start_min: int, minutes: int) -> None:
        counts = self.counts
        if due := self._minutes_to("stuck_on", counts.spell_min, minutes):
            words = f"has run for {duration(counts.spell_min + due)} without a break"
            words += _usually("; it usually runs for", self._normal.usual_on_min)
            self._board.raise_("stuck_on", start_min + due, counts.since_min, words)

    def _check_off(self, start_min: int, minutes: int, empty: bool) -> None:
        counts, usual_min = self.counts, self._normal.usual_off_min
        if due := self._minutes_to("dead", counts.spell_min, minutes):
            words = f"has not run for {duration(counts.spell_min + due)}" + _usually(
                "; it usually rests for", usual_min
            )
            self._board.raise_("dead", start_min + due, counts.since_min, words)
        if empty:
            return
        if due := self._minutes_to("unused", counts.idle_min, minutes):
            words = f"has not been used for {duration(start_min + due - counts.since_min)}"
            words += _usually("; the usual gap is", usual_min)
            self._board.raise_("unused", start_min + due, counts.since_min, words)
        counts.idle_min += minutes

    def _add_start(self, now_min: int) -> None:
        starts = self.counts.starts_min = [at for at in self.counts.starts_min if at > now_min - HOUR_MIN] + [now_min]
        if len(starts) >= self._limit("short_cycling"):
            words = f"has started {len(starts)} times in the last hour"
            if self._normal.usual_starts:
                words += f"; up to {self._normal.usual_starts:.0f} is usual"
            self._board.raise_("short_cycling", now_min, starts[0] - 1, words)

    def _age_starts(self, start_min: int, minutes: int) -> None:
        """Short cycling is over once an hour holds no more than half the limit."""
        starts, end_min = self.counts.starts_min, start_min + minutes
        if "short_cycling" in self._board.raised:
            allowed = int(self._limits["short_cycling"]) // 2
            calm_min = max(starts[-allowed - 1] + HOUR_MIN if len(starts) > allowed else 0, start_min + 1)
            if calm_min <= end_min:
                left = sum(at > calm_min - HOUR_MIN for at in starts)
                self._board.clear("short_cycling", calm_min, f"has settled down; starts in the last hour: {left}")
        while starts and starts[0] <= end_min - HOUR_MIN:
            del starts[0]


def _usually(words: str, usual_min: float) -> str:
    return f"{words} {duration(usual_min)}" if usual_min else ""
