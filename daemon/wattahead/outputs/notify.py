"""Events and alerts as notifications, through Apprise, on a thread of their own."""

import logging
import math
import re
import threading
import time
from collections import Counter, deque
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from itertools import product
from typing import NamedTuple

import structlog
from pydantic import SecretStr

from wattahead.errors import UserError
from wattahead.settings.integrations import NotifySettings
from wattahead.view import HomeView
from wattmodels.results import AlertKind, CycleKind, Event
from wattmodels.types import Json

log = structlog.get_logger()

FIRST_RETRY_S, LONGEST_RETRY_S = 10.0, 600.0
LATE_S = 60.0
GIVE_UP_S = 12 * 3600.0  # a dead freezer is still news after a night without internet
MAX_WAITING = 100  # for each URL: days of events; the oldest give way
_STATUS = re.compile(r"error=([45]\d\d)\b")
EVENT_TITLES: dict[CycleKind | AlertKind, str] = {
    "started": "started",
    "finished": "finished",
    "stuck_on": "stuck on",
    "dead": "not running",
    "power_drift": "power has changed",
    "short_cycling": "short cycling",
    "unused": "not used",
    "unusual": "unusual use",
    "unlike_peers": "unlike its peers",
    "stale": "meter silent",
}


@dataclass(frozen=True)
class Note:
    title: str
    body: str
    urgent: bool = False


class Target:
    """One Apprise URL. It holds a secret, so it is only ever named by its place in the list."""

    def __init__(self, number: int, url: SecretStr) -> None:
        import apprise  # 19 MB, which a home without notifications should not pay

        apprise_log = logging.getLogger("apprise")
        apprise_log.propagate = False
        apprise_log.addFilter(_keep_only_status)
        self.name = f"notify.urls[{number}]"
        self._apprise = apprise.Apprise(asset=apprise.AppriseAsset(app_id="wattahead", async_mode=False))
        self.understood = bool(self._apprise.add(url.get_secret_value()))

    def deliver(self, note: Note) -> str | None:
        """What went wrong, in words of our own."""
        import apprise

        if not self.understood:
            return "Apprise does not understand this URL"
        kind = apprise.NotifyType.WARNING if note.urgent else apprise.NotifyType.INFO
        with apprise.LogCapture(level=logging.WARNING) as said:  # type: ignore[no-untyped-call]
            if self._apprise.notify(note.body, note.title, kind, apprise.NotifyFormat.TEXT):
                return None
            status = _STATUS.search(said.getvalue())
        return f"the service answered with HTTP status {status[1]}" if status else "the service could not be reached"


def _keep_only_status(record: logging.LogRecord) -> bool:
    """Apprise's messages quote URLs, and so their secrets."""
    status = _STATUS.search(record.getMessage())
    record.msg, record.args = status[0] if status else "", ()
    return status is not None


def require_apprise() -> None:
    if find_spec("apprise") is None:
        raise UserError('[notify] needs Apprise. In the wattahead folder, run: pip install ".[notify]"')


def targets_of(settings: NotifySettings) -> list[Target]:
    require_apprise()
    return [Target(number, url) for number, url in enumerate(settings.urls)]


def note_of(event: Event) -> Note:
    title = f"{event.meter}: {EVENT_TITLES[event.kind]}"
    return Note(f"{title} (cleared)" if event.active is False else title, event.detail, urgent=bool(event.active))


class _Waiting(NamedTuple):
    note: Note
    since_s: float
    clock: str  # when it happened, which a late delivery must say


@dataclass
class _Line:
    """What waits for one URL. It goes in order, so that an alert is never overtaken by its clearing."""

    waiting: deque[_Waiting] = field(default_factory=lambda: deque(maxlen=MAX_WAITING))
    delay_s: float = 0.0
    due_s: float = -math.inf


class Notifier:
    """Each URL is retried on its own, so one that is down causes no repeats at the others."""

    def __init__(self, settings: NotifySettings) -> None:
        if settings.urls:
            require_apprise()
        self._settings = settings
        self._lines = [_Line() for _ in settings.urls]
        self._counts = Counter(sent=0, retried=0, dropped=0)
        self._changed = threading.Condition()
        self._closed = False
        self._thread: threading.Thread | None = None

    def send(self, view: HomeView) -> None:
        events = [event for event in view.events if event.kind in self._settings.kinds]
        if not (events and self._lines):
            return
        with self._changed:
            for event, line in product(events, self._lines):
                self._counts["dropped"] += len(line.waiting) == MAX_WAITING
                clock = f"{view.calendar.datetime(event.time_min):%H:%M}"
                line.waiting.append(_Waiting(note_of(event), time.monotonic(), clock))
            self._changed.notify()
        if self._thread is None:
            self._thread = threading.Thread(target=self._work, name="notify", daemon=True)
            self._thread.start()

    def health(self) -> Json:
        with self._changed:
            return {**self._counts, "waiting": sum(len(line.waiting) for line in self._lines)}

    def close(self, timeout_s: float = 1.0) -> None:
        """Gives what is due a moment to go out. What waits for a retry is lost."""
        with self._changed:
            self._closed = True
            self._changed.notify()
        if self._thread:
            self._thread.join(timeout_s)

    def _work(self) -> None:
        targets = targets_of(self._settings)
        while due := self._wait_for_due():
            number, first = due
            line, outcome = self._lines[number], _attempt(targets[number], first)
            with self._changed:
                self._counts[outcome] += 1
                if outcome == "retried":
                    line.delay_s = min(max(2 * line.delay_s, FIRST_RETRY_S), LONGEST_RETRY_S)
                    if len(line.waiting) < MAX_WAITING:
                        line.waiting.appendleft(first)
                    else:
                        self._counts["dropped"] += 1
                else:
                    line.delay_s = 0.0
                line.due_s = time.monotonic() + line.delay_s

    def _wait_for_due(self) -> tuple[int, _Waiting] | None:
        """The number of a URL and its oldest note; None once closed."""
        with self._changed:
            while True:
                due = min(
                    ((line.due_s, number) for number, line in enumerate(self._lines) if line.waiting), default=None
                )
                if due and due[0] <= time.monotonic():
                    return due[1], self._lines[due[1]].waiting.popleft()
                if self._closed:
                    return None
                self._changed.wait(due[0] - time.monotonic() if due else None)


def _attempt(target: Target, waiting: _Waiting) -> str:
    note, age_s = waiting.note, time.monotonic() - waiting.since_s
    problem = target.deliver(replace(note, body=f"At {waiting.clock}: {note.body}") if age_s > LATE_S else note)
    if problem is None:
        return "sent"
    outcome = "retried" if target.understood and age_s < GIVE_UP_S else "dropped"
    log.warning("A notification was not delivered", url=target.name, cause=problem, outcome=outcome)
    return outcome
