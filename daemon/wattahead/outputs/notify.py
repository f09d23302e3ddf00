"""Events and alerts as notifications, through Apprise, on a thread of their own."""

import heapq
import logging
import re
import threading
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from itertools import count

import structlog
from pydantic import SecretStr

from wattahead.errors import UserError
from wattahead.settings.integrations import NotifySettings
from wattahead.view import HomeView
from wattmodels.results import AlertKind, CycleKind, Event
from wattmodels.types import Json

log = structlog.get_logger()
_NOWHERE = logging.NullHandler()  # with no handler at all, Python would print to stderr

RETRY_DELAYS_S = (10.0, 60.0, 300.0, 900.0, 3600.0, 3 * 3600.0)  # a dead freezer is still news hours later
MAX_WAITING = 200  # days of events; the oldest give way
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
        apprise_log.propagate = False  # its messages quote URLs
        apprise_log.addHandler(_NOWHERE)
        self.name = f"notify.urls[{number}]"
        self._apprise = apprise.Apprise(asset=apprise.AppriseAsset(app_id="wattahead", async_mode=False))
        self.understood = bool(self._apprise.add(url.get_secret_value()))

    def deliver(self, note: Note) -> str | None:
        """What went wrong, in words of our own."""
        import apprise

        if not self.understood:
            return "Apprise does not understand this URL"
        kind = apprise.NotifyType.WARNING if note.urgent else apprise.NotifyType.INFO
        with apprise.LogCapture(level=logging.WARNING) as said:
            if self._apprise.notify(note.body, note.title, kind, apprise.NotifyFormat.TEXT):
                return None
            status = re.search(r"error=([45]\d\d)\b", said.getvalue())
        return f"the service answered with HTTP status {status[1]}" if status else "the service could not be reached"


def require_apprise() -> None:
    if find_spec("apprise") is None:
        raise UserError('[notify] needs Apprise. In the wattahead folder, run: pip install ".[notify]"')


def targets_of(settings: NotifySettings) -> list[Target]:
    require_apprise()
    return [Target(number, url) for number, url in enumerate(settings.urls)]


def note_of(event: Event) -> Note:
    title = f"{event.meter}: {EVENT_TITLES[event.kind]}"
    return Note(f"{title} (cleared)" if event.active is False else title, event.detail, urgent=bool(event.active))


@dataclass(frozen=True, order=True)
class _Delivery:
    due_s: float
    order: int
    target: int = field(compare=False)
    note: Note = field(compare=False)
    clock: str = field(compare=False)  # when it happened, which a late delivery must say
    attempts: int = field(default=0, compare=False)


class Notifier:
    """Each URL is retried on its own, so one that is down causes no repeats at the others."""

    def __init__(self, settings: NotifySettings, retry_delays_s: Sequence[float] = RETRY_DELAYS_S) -> None:
        self._settings = settings
        self._retry_delays_s = retry_delays_s
        self._waiting: list[_Delivery] = []  # a heap
        self._order = count()
        self._counts = Counter(sent=0, retried=0, dropped=0)
        self._changed = threading.Condition()
        self._closed = False
        self._thread: threading.Thread | None = None
        if settings.urls:
            require_apprise()

    def send(self, view: HomeView) -> None:
        events = [event for event in view.events if event.kind in self._settings.kinds]
        if not (events and self._settings.urls):
            return
        with self._changed:
            for event in events:
                clock = f"{view.calendar.datetime(event.time_min):%H:%M}"
                for target in range(len(self._settings.urls)):
                    self._enqueue(_Delivery(time.monotonic(), next(self._order), target, note_of(event), clock))
            self._changed.notify()
        if self._thread is None:
            self._thread = threading.Thread(target=self._work, name="notify", daemon=True)
            self._thread.start()

    def health(self) -> Json:
        with self._changed:
            return {**self._counts, "waiting": len(self._waiting)}

    def close(self, timeout_s: float = 1.0) -> None:
        """Gives what is due a moment to go out. Retries that are still waiting are lost."""
        with self._changed:
            self._closed = True
            self._changed.notify()
        if self._thread:
            self._thread.join(timeout_s)

    def _enqueue(self, delivery: _Delivery) -> None:
        heapq.heappush(self._waiting, delivery)
        if len(self._waiting) > MAX_WAITING:
            self._waiting.remove(min(self._waiting, key=lambda waiting: waiting.order))
            heapq.heapify(self._waiting)
            self._counts["dropped"] += 1

    def _take(self) -> _Delivery | None:
        with self._changed:
            while not self._waiting or self._waiting[0].due_s > time.monotonic():
                if self._closed:
                    return None
                self._changed.wait(self._waiting[0].due_s - time.monotonic() if self._waiting else None)
            return heapq.heappop(self._waiting)

    def _work(self) -> None:
        targets = targets_of(self._settings)
        while delivery := self._take():
            outcome = self._attempt(targets[delivery.target], delivery)
            with self._changed:
                self._counts[outcome] += 1
                if outcome == "retried":
                    due_s = time.monotonic() + self._retry_delays_s[delivery.attempts]
                    self._enqueue(replace(delivery, due_s=due_s, attempts=delivery.attempts + 1))

    def _attempt(self, target: Target, delivery: _Delivery) -> str:
        note = delivery.note
        problem = target.deliver(replace(note, body=f"At {delivery.clock}: {note.body}") if delivery.attempts else note)
        if problem is None:
            return "sent"
        outcome = "retried" if target.understood and delivery.attempts < len(self._retry_delays_s) else "dropped"
        log.warning("A notification was not delivered", url=target.name, cause=problem, outcome=outcome)
        return outcome
