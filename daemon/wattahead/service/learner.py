"""One home's side of training: asking for it when due, and remembering how it went."""

import structlog
from pydantic import TypeAdapter

from wattahead.outputs.payloads import iso_time
from wattahead.service.engine import Engine
from wattahead.settings import Settings
from wattahead.store.keeper import StateKeeper
from wattahead.training.job import Job, Origin, Outcome, config_digest
from wattahead.training.schedule import Attempts, is_outdated
from wattmodels.bundle import MIN_HISTORY_MIN
from wattmodels.types import Json

log = structlog.get_logger()

_NOTE = "training"
_ATTEMPTS = TypeAdapter(Attempts)


class Learner:
    def __init__(self, settings: Settings, keeper: StateKeeper) -> None:
        self._keeper = keeper
        self._attempts = keeper.note(_NOTE, _ATTEMPTS, Attempts())
        self._is_running = False
        self._imports = keeper.imports()
        self.reconfigure(settings)

    def reconfigure(self, settings: Settings) -> None:
        self._settings, self._config = settings, config_digest(settings.spec())

    def is_due(self, engine: Engine) -> bool:
        now_min, imports = engine.home.now_min, engine.settled_imports
        if self._is_running or imports is None:
            return False
        if imports != self._imports:  # new history is worth a new try
            self._imports, self._attempts = imports, Attempts()
        current, schedule = (
            Origin(trained_at_min=now_min, imports=imports, config=self._config),
            self._settings.training,
        )
        serving = engine.serving if engine.has_bundle_file else None
        if serving and not is_outdated(serving.origin, current, schedule, self._settings.calendar):
            if self._attempts.error:  # `wattahead train` has made up for it
                self._remember(Attempts())
            return False
        if not schedule.every_days or self._attempts.holds_back(now_min):
            return False
        first_min, last_min = self._keeper.span() or (0, 0)
        return min(last_min, now_min) - first_min >= MIN_HISTORY_MIN

    def begin(self, now_min: int) -> Job:
        log.info("training")
        self._is_running = True
        self._remember(self._attempts.begun(now_min))
        return Job.of(self._settings, now_min)

    def end(self, outcome: Outcome, now_min: int) -> None:
        self._is_running = False
        self._remember(self._attempts.ended(outcome, now_min))
        if outcome.result == "damaged":
            self._keeper.verify()
        if outcome.result != "trained":
            log.warning("training gave no new models", reason=outcome.detail)

    def health(self, engine: Engine | None) -> Json:
        serving, calendar = engine.serving if engine else None, self._settings.calendar
        resting = "off" if not self._settings.training.every_days else "idle" if serving else "waiting"
        error = None if self._is_running or resting == "off" else self._attempts.error
        return {
            "state": "running" if self._is_running else resting,
            "last": iso_time(serving.origin.trained_at_min, calendar) if serving else None,
            "verdict": serving.verdict if serving else None,
            "held_back": list(serving.verdicts) if serving else [],
            "error": error,
            "retry_at": iso_time(self._attempts.retry_min, calendar) if error else None,
        }

    def _remember(self, attempts: Attempts) -> None:
        self._attempts = attempts
        self._keeper.set_note(_NOTE, attempts.model_dump())
        self._keeper.commit()
