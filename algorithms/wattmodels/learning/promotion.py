"""Decide, for each model and meter, whether the new fit may serve.

A week of one home is thin evidence, so only a clear failure counts: a large and consistent excess of error, or a level
of use that is absurd. The rest is left to the blend's weights.
"""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from wattmodels.learning.check import ACTUAL, EARLY_SQUARED, SAID, SQUARED, Trial
from wattmodels.types import SHARED, Fitted, Floats, Past

_CLEARLY_WORSE = 1.25  # in RMSE
_MATERIAL = 0.1  # of the meter's standard deviation: in an idle week, a ratio of two tiny errors means nothing
_CONSISTENT_T = 3
_ABSURD = 3  # times too much or too little energy
_MIN_ORIGINS = 4


@dataclass
class Promotion:
    fitted: Fitted
    held_back: list[str] = field(default_factory=list)
    verdicts: list[str] = field(default_factory=list)


def promote(label: str, candidate: Fitted, serving: Fitted, trial: Trial, past: Past) -> Promotion:
    """`serving` holds only those of the serving fits that still suit the home's meters and power states."""
    result = Promotion(dict(candidate))
    if not trial.candidate:
        return result
    ours, profile, theirs = (np.array(each) for each in (trial.candidate, trial.profile, trial.serving))
    refused: dict[str, list[str]] = defaultdict(list)
    for row, meter in enumerate(past.meters):
        known_w = past.slots.watts[row][past.slots.trainable[row]]
        if not len(known_w):
            continue
        margin_w = max(_MATERIAL * float(known_w.std()), 1)
        reason = (
            _absurd(ours[..., row], profile[..., row], margin_w)
            or _worse(ours[..., row], profile[..., row], margin_w, "profile")
            or _worse(ours[..., row], theirs[..., row], margin_w, "the serving fit")
        )
        if reason is None:
            continue
        both = ~np.isnan(theirs[:, SQUARED, row] + ours[:, SQUARED, row])
        no_better = both.sum() >= _MIN_ORIGINS and theirs[both, SQUARED, row].sum() >= ours[both, SQUARED, row].sum()
        if meter.name in serving and SHARED not in candidate and not no_better:
            result.fitted[meter.name] = serving[meter.name]
            refused["keeps its earlier fit"].append(f"{meter.name} ({reason})")
        else:
            result.held_back.append(meter.name)
            refused["stays out of the blend"].append(f"{meter.name} ({reason})")
    result.verdicts = [f"{label} {outcome} for {', '.join(meters)}." for outcome, meters in refused.items()]
    return result


def _absurd(ours: Floats, profile: Floats, margin_w: float) -> str | None:
    both = ~np.isnan(ours[:, SQUARED] + profile[:, SQUARED])
    if both.sum() < _MIN_ORIGINS:
        return None
    said_w, actual_w, usual_w = ours[both, SAID].mean(), ours[both, ACTUAL].mean(), profile[both, SAID].mean()
    low_w, high_w = sorted((actual_w, usual_w))
    if low_w > margin_w and not low_w / _ABSURD <= said_w <= high_w * _ABSURD:
        return (
            f"it forecast {said_w:.0f} W on average, where {actual_w:.0f} W was used and profile said {usual_w:.0f} W"
        )
    return None


def _worse(ours: Floats, theirs: Floats, margin_w: float, rival: str) -> str | None:
    """A model that is better in the first steps is still of use to a blend that weighs by lead."""
    both = ~np.isnan(ours[:, SQUARED] + theirs[:, SQUARED])
    ours, theirs = ours[both], theirs[both]
    if len(ours) < _MIN_ORIGINS or np.nansum(ours[:, EARLY_SQUARED] - theirs[:, EARLY_SQUARED]) < 0:
        return None
    our_w, their_w = np.sqrt(ours[:, SQUARED].mean()), np.sqrt(theirs[:, SQUARED].mean())
    excess_w = np.sqrt(ours[:, SQUARED]) - np.sqrt(theirs[:, SQUARED])
    consistent = excess_w.mean() * np.sqrt(len(excess_w)) > _CONSISTENT_T * excess_w.std(ddof=1)
    if consistent and our_w > max(_CLEARLY_WORSE * their_w, their_w + margin_w):
        return f"an error of {our_w:.0f} W on unseen days, against {their_w:.0f} W for {rival}"
    return None
