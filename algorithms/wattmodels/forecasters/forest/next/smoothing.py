"""Take out of a mean those wiggles that only a few past episodes vouch for.

The moments in the leaves often come from a handful of episodes, and their mean then shows a kettle at 17:42 because
one was boiled once. So the moments are dealt into groups by episode, and the disagreement between groups says how
much of each detail is chance. As in a Wiener filter, a detail is kept in proportion to signal / (signal + noise): a
dishwasher's second heating, on which all agree, stays sharp.
"""

import numpy as np

from wattmodels.localtime import HOUR_MIN
from wattmodels.types import NEXT_MIN, Floats, Ints

_GROUPS = 8
_EPISODE_MIN = 4 * HOUR_MIN
_CAUTION = 2  # the noise counts twice, as the signal's estimate includes it
_ONE_HOT = np.eye(_GROUPS, dtype=np.float32)


def _blur(width: float, least_min: float = 0.01) -> Floats:
    """[step, step], to multiply from the right: a Gaussian whose deviation is `width` times the lead."""
    lead_min = np.arange(NEXT_MIN)
    weights = np.exp(-0.5 * np.minimum((lead_min[:, None] - lead_min) / (least_min + width * lead_min), 8) ** 2)
    weights[weights < 1e-6] = 0
    return np.asarray(weights / weights.sum(axis=0), np.float32)


_FINE, _COARSE = _blur(0.15), _blur(1.5)
_BANDS = np.array([np.eye(NEXT_MIN, dtype=np.float32) - _FINE, _FINE - _COARSE])
_NEARBY = _blur(0.5, 3)


def tallies_w(stretches_w: Floats, starts: Ints) -> Floats:
    """[group, step]: how far each group pulls the mean. The squares add up to the variance of the mean."""
    groups = _ONE_HOT.take(starts // _EPISODE_MIN % _GROUPS, axis=1) / len(starts)
    sums_w, shares = groups @ stretches_w, groups.sum(axis=1, keepdims=True)
    unbiased = max(1 - float(shares.T[0] @ shares[:, 0]), 0.1) ** -0.5
    return np.asarray((sums_w - shares * sums_w.sum(axis=0)) * unbiased)


def smoothed_w(means_w: Floats, tallies: Floats) -> Floats:
    """[series, step], from the means and `tallies[series, group, step]`."""
    details_w = np.concatenate([means_w[:, None], tallies], axis=1)[:, None] @ _BANDS  # [series, band, 1 + group, step]
    squares = details_w**2
    energies = np.concatenate([squares[:, :, 0], _CAUTION * squares[:, :, 1:].sum(axis=2)], axis=1) @ _NEARBY
    signal, noise = energies[:, : len(_BANDS)], energies[:, len(_BANDS) :]
    return np.asarray(means_w - (details_w[:, :, 0] * noise / (signal + noise + 1e-6)).sum(axis=1))
