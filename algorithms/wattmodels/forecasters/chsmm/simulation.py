"""Sample the epochs to come, for all meters and paths at once.

The loop runs once for each epoch of the busiest path, not once a minute, and a path leaves it at the horizon.
"""

from dataclasses import dataclass
from functools import cache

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
    stay_class,
)
from wattmodels.types import NEXT_MIN, SLOT_MIN, Arrays, Floats, Ints

SLOTS = NEXT_MIN // SLOT_MIN  # the exogenous variables hold still for a quarter-hour
NOISE_ROWS = 4096
_MINUTE = np.arange(NEXT_MIN)
_START_MIN = BIN_START_MIN[:SHORT_BINS].astype(np.float32)
_WIDTH_MIN = np.diff(BIN_START_MIN)[:SHORT_BINS].astype(np.float32)
_SLOT_OF_BIN = np.minimum(np.arange(SLOTS)[:, None] + (BIN_START_MIN[:SHORT_BINS] - 1) // SLOT_MIN, SLOTS - 1)


@dataclass(frozen=True)
class Futures:
    """Every epoch of every path, in order of meter, path and time. Each path starts with the current epoch."""

    state: Ints  # [epoch]: meter * STATES + state
    start: Ints  # [epoch]: an index into the flattened [meter, path, minute]
    length_min: Ints  # [epoch]: within the horizon
    luck: Ints  # [epoch]: a random number
    left_min: Ints  # [meter, path]: the length of the current epoch


def survival(tables: Arrays, now: Context, covariates: Floats) -> Floats:
    """[meter, minute]: the chance that the current epoch still lasts then, given how long it has lasted."""
    meter = np.arange(len(now.state))
    log_rate = tables["hazard"][meter, now.state, age_class(now.age_min)]
    after = tables["hazard_after"][meter, now.state, now.previous_state, stay_class(now.previous_min)]
    log_rate[:, :SHORT_BINS] += after * (now.previous_state >= 0)[:, None]
    shift = (covariates * tables["hazard_weights"][meter, now.state, None]).sum(axis=2)
    by_minute = log_rate.take(bin_of(now.elapsed_min[:, None] + _MINUTE) + BINS * meter[:, None])
    return np.exp(-np.exp(by_minute + np.repeat(shift, SLOT_MIN, axis=1)).cumsum(axis=1))


def simulate(tables: Arrays, now: Context, covariates: Floats, left_min: Ints, luck: Ints) -> Futures:
    """Continue each path [meter, path] from the end of its current epoch, `left_min` ahead.

    `luck` [2, meter, path] is where a path starts in the table of noise, and its stride through it.
    """
    chain = _Chain(tables, covariates)
    meters, paths = left_min.shape
    first_state = np.repeat(np.arange(meters) * STATES, paths)
    state, minute, origin = np.repeat(now.state, paths), left_min.ravel(), np.arange(meters * paths) * NEXT_MIN
    duration_min = np.repeat(now.elapsed_min, paths) + minute
    age_min = np.repeat(now.age_min, paths)
    noise, stride = luck.reshape(2, -1)
    found = [(origin, first_state + state, noise)]
    live = np.stack([origin, first_state, stride, noise, state, minute, duration_min, age_min])
    while (live := live.compress(live[5] < NEXT_MIN, axis=1)).size:
        origin, first_state, stride, noise, state, minute, duration_min, age_min = live
        noise += stride
        age_min[:] = age_after(age_min, state, duration_min)
        state[:], duration_min[:] = chain.step(first_state, state, duration_min, age_min, minute, noise)
        found.append((origin + minute, first_state + state, noise))
        minute += duration_min
    start, state, noise = (np.concatenate(column) for column in zip(*found, strict=True))
    order = start.argsort(kind="stable")
    start = start[order]
    return Futures(state[order], start, np.diff(start, append=meters * paths * NEXT_MIN), noise[order], left_min)


class _Chain:
    """The two models of every meter as flat tables, whose rows add up to logits and log rates."""

    def __init__(self, tables: Arrays, covariates: Floats) -> None:
        self._move_by_stay = tables["move_by_stay"].reshape(-1, STATES)
        self._move_by_age = tables["move_by_age"].reshape(-1, STATES)
        self._move_by_slot = (covariates[:, None] @ tables["move_weights"]).reshape(-1, STATES)
        self._by_age = np.ascontiguousarray(tables["hazard"][..., :SHORT_BINS]).reshape(-1, SHORT_BINS)
        self._by_previous = tables["hazard_after"].reshape(-1, SHORT_BINS)
        shift = tables["hazard_weights"] @ covariates.transpose(0, 2, 1)
        self._by_slot = shift.take(_SLOT_OF_BIN, axis=2).reshape(-1, SHORT_BINS)

    def step(
        self, first_state: Ints, state: Ints, duration_min: Ints, age_min: Ints, minute: Ints, noise: Ints
    ) -> tuple[Ints, Ints]:
        """The state and duration of the epochs that follow these, and start at `minute`."""
        state_noise, bin_noise = _gumbel_noise()
        noise = noise & (NOISE_ROWS - 1)
        stay, age, slot = stay_class(duration_min), age_class(age_min), minute // SLOT_MIN

        # The largest logit plus Gumbel noise is a draw from the softmax.
        row = first_state + state
        logits = state_noise.take(noise, axis=0)
        logits += self._move_by_stay.take(row * BINS + bin_of(duration_min), axis=0)
        logits += self._move_by_age.take(row * AGES + age, axis=0)
        logits += self._move_by_slot.take(row * SLOTS + slot, axis=0)
        following = logits.argmax(axis=1)

        # Each bin has an exponential wait at its own rate. The epoch ends in the first bin that outlasts its wait.
        row = first_state + following
        log_rate = bin_noise.take(noise, axis=0)
        log_rate += self._by_age.take(row * AGES + age, axis=0)
        log_rate += self._by_previous.take((row * STATES + state) * STAYS + stay, axis=0)
        log_rate += self._by_slot.take(row * SLOTS + slot, axis=0)
        wait_min = np.exp(-log_rate)
        return following, np.where(wait_min < _WIDTH_MIN, wait_min + _START_MIN, NEXT_MIN + 1).min(axis=1)


@cache
def _gumbel_noise() -> tuple[Floats, Floats]:
    """Drawn once, since looking noise up is far quicker. Each column holds every quantile, shuffled."""
    quantiles = -np.log(-np.log((np.arange(NOISE_ROWS) + 0.5) / NOISE_ROWS)).astype(np.float32)
    noise = np.random.default_rng(0).permuted(np.tile(quantiles[:, None], STATES + SHORT_BINS), axis=0)
    return noise[:, :STATES].copy(), noise[:, STATES:].copy()
