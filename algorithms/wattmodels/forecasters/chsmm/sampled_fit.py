"""Fit a meter's hazards and transitions, one state at a time, and lay them out as tables."""

from dataclasses import fields

import numpy as np

from wattmodels.forecasters.chsmm.context import (
    AGES,
    BIN_START_MIN,
    BINS,
    SHORT_BINS,
    STATES,
    STAYS,
    Context,
    age_after,
    age_class,
    bin_of,
    context_at,
    stay_class,
)
from wattmodels.forecasters.chsmm.covariates import clock_features, recorded_temp_c, temp_range_c, warmth
from wattmodels.forecasters.chsmm.emission_fit import fit_emission, has_enough_history
from wattmodels.forecasters.chsmm.regression import IMPOSSIBLE, Exposure, Factor, fit_hazard, fit_softmax
from wattmodels.tracking.epochs import epochs_of
from wattmodels.types import NEXT_MIN, UNKNOWN_STATE, Arrays, Bools, Floats, Ints, Past

_MAX_EPOCHS = 2500  # the most recent, of each state; bounds the fit's time on a load that flickers
_PIECE_MIN = 30  # a long epoch is cut this often, so that the time of day moves on within it
P = dict(base=(3,1.5,0.5), prev=(0.5,0.5,0.3), stay=(0.4,0.4,0.3), age=(0.4,0.5,0.4), width=2.0, mstay=0.5, mage=0.5, mz=1.0)


def _shapes(bins: int, level: float, bump: float, spike: float) -> Floats:
    """[shape, bin] over the first bins: a constant, smooth bumps and single bins, with these prior sizes."""
    position = np.arange(bins)
    bumps = np.exp(-0.5 * ((position - position[::2, None]) / P["width"]) ** 2)
    shapes = np.vstack([np.full(bins, level), bump * bumps / np.linalg.norm(bumps, axis=0), spike * np.eye(bins)])
    return np.pad(shapes, ((0, 0), (0, BINS - bins)))


def fit_tables(past: Past, row: int) -> Arrays | None:
    if not has_enough_history(past, row):
        return None
    temp_c = recorded_temp_c(past)
    range_c = temp_range_c(temp_c)
    warm = warmth(temp_c, range_c)
    epochs = epochs_of(past, row)
    last = epochs.start_min + epochs.duration_min - 1 - past.minutes.start_min
    found = context_at(past.minutes, np.array([row]), last)
    following = np.where(epochs.seen_end, np.roll(epochs.state, -1), UNKNOWN_STATE)

    by_state = []
    for state in range(STATES):
        own = np.flatnonzero(epochs.state == state)[-_MAX_EPOCHS:]
        context = Context(*(getattr(found, part.name)[0, own] for part in fields(found)))
        barred = ~past.minutes.trainable[row] & ~np.isnan(past.minutes.watts[row])
        hazards = _fit_hazards(past, warm, barred, context, last[own], epochs.seen_end[own] & epochs.trainable[own])
        at = np.minimum(last[own] + 1, len(warm) - 1)
        moved_to = np.where(epochs.trainable[own], following[own], UNKNOWN_STATE)
        by_state.append(hazards | _fit_moves(state, context, moved_to, _covariates(past, warm, at)))
    tables = {key: np.array([each[key] for each in by_state], np.float32) for key in by_state[0]}
    return tables | fit_emission(past, row, warm) | {"temp_range_c": range_c}


def _covariates(past: Past, warm: Floats, at: Ints) -> Floats:
    return np.column_stack([clock_features(past.calendar, past.minutes.start_min + at), warm[at]]).astype(np.float64)


def _fit_hazards(past: Past, warm: Floats, barred: Bools, context: Context, last: Ints, seen_end: Bools) -> Arrays:
    """From one state's epochs, which end at the minutes `last` (indices)."""
    longest_min = context.elapsed_min.max(initial=0)
    cuts_min = np.union1d(BIN_START_MIN, np.arange(NEXT_MIN + 1, longest_min + _PIECE_MIN + 1, _PIECE_MIN))
    counts = np.searchsorted(cuts_min, context.elapsed_min, side="right")
    epoch = np.repeat(np.arange(len(counts)), counts)
    piece = np.arange(len(epoch)) - np.repeat(np.cumsum(counts) - counts, counts)
    from_min, duration_min = cuts_min[piece], context.elapsed_min[epoch]
    to_min = np.minimum(cuts_min[piece + 1], duration_min)
    middle = last[epoch] - duration_min + (from_min + to_min + 1) // 2

    # With its start unseen, an epoch's elapsed time is only a lower bound: good enough once the bins are wide.
    keep = (context.previous_state[epoch] != UNKNOWN_STATE) | (from_min > NEXT_MIN)
    keep &= (middle >= 0) & ~barred[np.maximum(middle, 0)]
    ended = seen_end[epoch] & (piece == counts[epoch] - 1)
    exposure = Exposure(
        bin_of(from_min[keep]), (to_min - from_min)[keep] * 1.0, ended[keep], _covariates(past, warm, middle[keep])
    )
    epoch = epoch[keep]
    previous = np.maximum(context.previous_state[epoch], 0)
    factors = [
        Factor(np.zeros_like(epoch), 1, _shapes(BINS, *P["base"])),
        Factor(age_class(context.age_min[epoch]), AGES, _shapes(SHORT_BINS, *P["age"])),
        Factor(previous, STATES, _shapes(SHORT_BINS, *P["prev"])),
        Factor(previous * STAYS + stay_class(context.previous_min[epoch]), STATES * STAYS, _shapes(SHORT_BINS, *P["stay"])),
    ]
    (usual, by_age, by_state, by_stay), weights = fit_hazard(exposure, factors)
    after = by_state[:, None] + by_stay.reshape(STATES, STAYS, BINS)
    return {"hazard": usual + by_age, "hazard_after": after[..., :SHORT_BINS], "hazard_weights": weights}


def _fit_moves(state: int, context: Context, following: Ints, covariates: Floats) -> Arrays:
    """Equation 8 for one state. Durations and ages enter as staircases, so that neighbouring classes stay alike."""
    seen = following != UNKNOWN_STATE
    stairs = np.arange(BINS)[:, None] >= np.arange(1, BINS, 2)
    by_stay = np.column_stack([np.full(BINS, 3.0), (stairs - 0.5) * P["mstay"]])
    by_age = np.column_stack([np.eye(AGES) * P["mage"], (np.tri(AGES)[:, 1:] - 0.5) * P["mage"]])
    age = age_class(age_after(context.age_min, context.state, context.elapsed_min))
    features = np.column_stack([by_stay[bin_of(context.elapsed_min)], by_age[age], covariates * P["mz"]])
    if seen.any():
        weights = fit_softmax(features[seen], following[seen, None] == np.arange(STATES))
    else:  # never seen to end: a running state can only stop, and standby can only go on
        weights = np.zeros((features.shape[1], STATES))
        weights[0, 1:] = IMPOSSIBLE
    of_stay, of_age, of_covariates = np.split(weights, np.cumsum([by_stay.shape[1], by_age.shape[1]]))
    return {"move_by_stay": by_stay @ of_stay, "move_by_age": by_age @ of_age, "move_weights": of_covariates * P["mz"]}
