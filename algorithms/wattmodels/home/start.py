"""The past that a home starts from: the bundle's own where it can be carried on, else the raw history."""

from collections.abc import Sequence

from wattmodels.bundle import Bundle
from wattmodels.history import History, Readings
from wattmodels.localtime import HOUR_MIN
from wattmodels.recording.recorder import Recorder
from wattmodels.types import RECENT_SLOTS_MIN, HomeSpec, Past, Span


def recorder_for(spec: HomeSpec, bundle: Bundle | None) -> Recorder:
    return Recorder(spec, bundle.nilm, bundle.levels) if bundle else Recorder(spec)


def history_needed_from(spec: HomeSpec, bundle: Bundle | None, at_min: int) -> int:
    """The first minute of the history that a `Home` starting at `at_min` needs."""
    if bundle and _carries_on(recorder_for(spec, bundle), bundle, at_min):
        return min(bundle.trained_until_min, at_min)
    return at_min - at_min % HOUR_MIN - RECENT_SLOTS_MIN


def starting_past(recorder: Recorder, bundle: Bundle | None, history: History, untrainable: Sequence[Span]) -> Past:
    at_min = history.end_min
    if bundle and _carries_on(recorder, bundle, at_min):
        past = recorder.past(bundle.minutes, bundle.slots).until(min(bundle.trained_until_min, at_min))
        past = recorder.extend(past, history.between(past.origin_min, at_min), untrainable)
    else:
        window = history.between(at_min - at_min % HOUR_MIN - RECENT_SLOTS_MIN, at_min)
        first_min = min(window.minutes.start_min, at_min - HOUR_MIN)  # a jump of the clock needs minutes to relabel
        minutes = Readings(window.names, first_min, 1, window.minutes.table(window.names, first_min, at_min))
        past = recorder.record(History(minutes, window.coarse), untrainable)
    return past.seen_from(at_min).compact()


def _carries_on(recorder: Recorder, bundle: Bundle, at_min: int) -> bool:
    near = bundle.minutes.start_min + HOUR_MIN <= at_min < bundle.trained_until_min + RECENT_SLOTS_MIN
    return near and recorder.layout.recipe == bundle.recipe
