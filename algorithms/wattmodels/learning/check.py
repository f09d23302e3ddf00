"""Forecast recent days with models that did not see them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from wattmodels.blending.blend import Blend
from wattmodels.blending.ledger import CADENCE_MIN
from wattmodels.blending.members import priors, rows_to_fit
from wattmodels.blending.panel import Panel
from wattmodels.blending.summary import MEAN, Summary
from wattmodels.bundle import Bundle
from wattmodels.forecasters.registry import Entry
from wattmodels.localtime import HOUR_MIN, WEEK_MIN
from wattmodels.scores import outcomes
from wattmodels.types import Fitted, Floats, Grid, HomeSpec, Horizon, Past, Snapshot

SQUARED, EARLY_SQUARED, SAID, ACTUAL = range(4)  # means over the horizon, or over its first twelfth
_HELD_OUT_SHARE = 0.25
_MAX_ORIGINS = 56
_MAX_LEAN_ORIGINS = 24


@dataclass
class Trial:
    """What a model and its rivals made of the same origins: [origin, (SQUARED, EARLY_SQUARED, SAID, ACTUAL), meter]."""

    candidate: list[Floats] = field(default_factory=list)
    profile: list[Floats] = field(default_factory=list)
    serving: list[Floats] = field(default_factory=list)  # NaN on the days that it was trained on


def held_out_from(past: Past, horizon: Horizon) -> int:
    """The last week, or the last quarter of a shorter history."""
    series = past.minutes if horizon == "next" else past.slots
    known_min = int(series.measured.any(axis=0).sum()) * series.step_min
    cut_min = past.origin_min - min(int(_HELD_OUT_SHARE * known_min), WEEK_MIN)
    return cut_min - cut_min % HOUR_MIN


def check(
    spec: HomeSpec, past: Past, entries: Sequence[Entry], models: Mapping[str, Fitted], serving: Bundle | None
) -> tuple[dict[str, Trial], dict[str, Snapshot]]:
    """Each model's trial, and by horizon the ledger that the blend would have kept over those days."""
    trials: dict[str, Trial] = defaultdict(Trial)
    ledgers: dict[str, Snapshot] = {}
    for horizon in ("next", "day"):
        judged = {entry: rows_to_fit(entry, past) for entry in entries if horizon in entry.horizons}
        blended = spec.blend and horizon in spec.horizons
        blend = Blend(horizon, priors(spec, horizon), [meter.name for meter in past.meters])
        for origin_min in _origins(past, horizon, spec.lean):
            seen, grid = past.seen_from(origin_min), Grid.at(origin_min, horizon, spec.day_step_min)
            panel, actual_w = Panel(models, seen, grid, spec.lean), outcomes(past, grid, trainable_only=True)[0]
            unseen = serving is not None and origin_min >= serving.trained_until_min
            rival = Panel(serving.models if serving and unseen else {}, seen, grid, spec.lean)
            if blended:
                blend.ledger.settle(seen)
                blend.learn_from(panel)
            for entry, rows in judged.items():
                trial = trials[entry.key]
                trial.candidate.append(_errors(panel.summary_for(entry.name, rows), actual_w))
                trial.profile.append(_errors(panel.summary_for("profile", rows), actual_w))
                trial.serving.append(_errors(rival.summary_for(entry.name, rows), actual_w))
        if blended:
            blend.ledger.settle(past)
            blend.ledger.forget_waiting()
            ledgers[horizon] = blend.ledger.save()
    return trials, ledgers


def _origins(past: Past, horizon: Horizon, lean: bool) -> list[int]:
    hours = np.arange(held_out_from(past, horizon), past.origin_min - HOUR_MIN + 1, CADENCE_MIN[horizon])
    most = _MAX_LEAN_ORIGINS if lean else _MAX_ORIGINS
    if len(hours) > most:  # steps of the golden ratio are even, yet in step with no daily habit
        hours = np.unique(hours[(np.arange(most) * (5**0.5 - 1) / 2 % 1 * len(hours)).astype(int)])
    return [int(hour) for hour in hours]


def _errors(summary: Summary, actual_w: Floats) -> Floats:
    mean_w, known = summary.curves[:, MEAN], ~np.isnan(actual_w) & summary.covered[:, None]
    squared, early = (mean_w - actual_w) ** 2, np.arange(summary.grid.steps) < summary.grid.steps // 12
    counted = np.stack([known, known & early, known, known])
    sums = np.where(counted, np.stack([squared, squared, mean_w, actual_w]), 0).sum(axis=-1, dtype=np.float64)
    return np.where(counted.any(axis=-1), sums / np.maximum(counted.sum(axis=-1), 1), np.nan)
