"""When a home is due for training."""

from datetime import datetime, timedelta
from typing import Self

from pydantic import BaseModel

from wattahead.settings.core import TrainingSettings
from wattahead.training.job import Origin, Outcome
from wattmodels.localtime import DAY_MIN, HOUR_MIN, Calendar

FIRST_RETRY_MIN, LAST_RETRY_MIN = 5, DAY_MIN
_RETRY_GROWTH = 3


class Attempts(BaseModel, frozen=True):
    """The run of attempts since the last good one.

    An attempt counts as failed from the moment it starts, and that is stored. So a trainer that takes the whole
    machine down is not started again at each boot.
    """

    failures: int = 0
    retry_min: int = 0
    error: str | None = None

    def begun(self, now_min: int) -> Self:
        return self._failed(self.failures + 1, now_min, "The last training was interrupted.")

    def ended(self, outcome: Outcome, now_min: int) -> Self:
        if outcome.result == "trained":
            return type(self)(retry_min=now_min + 1)
        if outcome.result == "too_little_history":
            return type(self)(retry_min=now_min + HOUR_MIN)
        return self._failed(self.failures, now_min, outcome.detail)

    def _failed(self, failures: int, now_min: int, error: str) -> Self:
        delay_min = min(FIRST_RETRY_MIN * _RETRY_GROWTH ** max(failures - 1, 0), LAST_RETRY_MIN)
        return type(self)(failures=failures, retry_min=now_min + delay_min, error=error)

    def holds_back(self, now_min: int) -> bool:
        return 0 < self.retry_min - now_min <= LAST_RETRY_MIN  # a later time was set by a wrong clock


def is_outdated(bundle: Origin, current: Origin, settings: TrainingSettings, calendar: Calendar) -> bool:
    """Whether an import, a change of config or the schedule calls for a new bundle. `current` is as of now."""
    if (bundle.imports, bundle.config) != (current.imports, current.config):
        return True
    if bundle.trained_at_min > current.trained_at_min + DAY_MIN:  # one of the two clocks was wrong
        return True
    trained = calendar.datetime(bundle.trained_at_min)
    first_night = trained.date() + timedelta(days=trained.time() >= settings.at)
    due = datetime.combine(first_night + timedelta(days=settings.every_days - 1), settings.at, calendar.zone)
    return current.trained_at_min * 60 >= due.timestamp()
