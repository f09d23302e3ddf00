"""The past that the models train on, with the disaggregation and power states that come before them."""

from collections.abc import Sequence

import numpy as np

from wattmodels.bundle import MIN_HISTORY_MIN, Bundle
from wattmodels.forecasters.protocol import seed_for
from wattmodels.history import History, Readings
from wattmodels.localtime import HOUR_MIN
from wattmodels.nilm.fitting import fit_nilm
from wattmodels.recording.recorder import Recorder
from wattmodels.recording.slots import rolled_up
from wattmodels.tracking.levels import fit_levels
from wattmodels.types import SLOT_MIN, TRAINING_MIN, TRAINING_SLOTS_MIN, Fitted, HomeSpec, Past, Span

_MAY_BE_MISSING = 0.2  # of the least history


class TooLittleHistory(Exception):
    pass


def prepare(
    spec: HomeSpec, history: History, serving: Bundle | None, untrainable: Sequence[Span]
) -> tuple[Recorder, Past, Fitted]:
    history = _window(history)
    recorder = Recorder(spec)
    past = recorder.record(history, untrainable)
    known_min = int(past.slots.measured.any(axis=0).sum()) * SLOT_MIN
    if known_min < (1 - _MAY_BE_MISSING) * MIN_HISTORY_MIN:
        raise TooLittleHistory(
            f"training needs about a day of readings, and there are {known_min / HOUR_MIN:.1f} hours"
        )

    nilm = serving.nilm if serving else {}
    if recorder.layout.has_mains and past.minutes.measured[past.total].any():
        watts = np.where(past.minutes.trainable, past.minutes.watts, np.float32(np.nan))
        plugs_w = {name: watts[row] for name, row in recorder.layout.plugs.items()}
        seed = seed_for(past.origin_min, "nilm")
        nilm = fit_nilm(watts[past.total], plugs_w, past.minutes.start_min, spec.calendar, nilm, seed, lean=spec.lean)
    if nilm:
        past = Recorder(spec, nilm).record(history, untrainable)
    known = serving.levels if serving else {}
    levels = {meter.name: fit_levels(past, row, known.get(meter.name)) for row, meter in enumerate(past.meters)}
    recorder = Recorder(spec, nilm, levels)
    return recorder, recorder.retrack(past), nilm


def _window(history: History) -> History:
    """Bounded, so that training does not grow with the years, and without the emptiness before the first reading."""
    end_min = history.end_min
    history = rolled_up(history.between(end_min - TRAINING_SLOTS_MIN, end_min), end_min - TRAINING_MIN)
    first_min = min(_first_known_min(history.minutes), end_min - 2 * HOUR_MIN)
    minutes = Readings(history.names, first_min, 1, history.minutes.table(history.names, first_min, end_min))
    return History(minutes, history.coarse.ending_in(_first_known_min(history.coarse), end_min))


def _first_known_min(readings: Readings) -> int:
    known = np.flatnonzero(~np.isnan(readings.values).all(axis=0))
    return readings.start_min + int(known[0]) * readings.step_min if len(known) else readings.end_min
