"""Turn tallies of errors into the members' weights. Leading axes are batched; the last is the member."""

import numpy as np

from wattmodels.types import Floats

_PRIOR_FORECASTS = 60  # the prior counts as much as this many informative forecasts
_PRIOR_LOSSES = 10
_SHARPNESS = 15  # with ample evidence, a loss that is 10 % worse cuts a member's weight to a fifth
_TINY = 1e-12


def least_squares_weights(gram: Floats, typical: Floats, prior: Floats) -> Floats:
    """Weights on the simplex that minimise w' gram w plus a pull toward the prior.

    `gram` sums the products of the members' errors. `typical` is how far the members disagree in one informative
    forecast, so an appliance that seldom runs stays near the prior for longer. A prior of zero bars a member.
    """
    least = 1e-6 * np.trace(gram, axis1=-2, axis2=-1) + _TINY  # keeps it solvable where the members all agree
    pull = (_PRIOR_FORECASTS * typical + least)[..., None]
    identity = np.eye(prior.shape[-1])
    curvature = gram / pull[..., None] + identity
    free = np.broadcast_to(prior > 0, curvature.shape[:-1])
    for _ in range(prior.shape[-1]):  # solve with the sum fixed at one, dropping members that go negative
        system = np.where(free[..., None] & free[..., None, :], curvature, identity)
        solved = np.linalg.solve(system, np.stack([prior * free, free], axis=-1))
        pulled, even = solved[..., 0], solved[..., 1]
        weights = pulled + even * (1 - pulled.sum(-1, keepdims=True)) / (even.sum(-1, keepdims=True) + _TINY)
        if (weights >= 0).all():
            break
        free = free & (weights > 0)
    return normalised(np.maximum(weights, 0))


def loss_weights(loss: Floats, evidence: Floats, prior: Floats) -> Floats:
    """Weights that fall with each member's loss, as far as `evidence`, a count of informative forecasts, allows.

    With none they are the prior squared: a little of a poor quantile does more harm than a little of a poor mean.
    """
    best = np.where(prior > 0, loss, np.inf).min(axis=-1, keepdims=True)
    excess = np.clip((loss + _TINY) / (best + _TINY) - 1, 0, 2)
    trust = (evidence / (evidence + _PRIOR_LOSSES))[..., None]
    return normalised((prior > 0) * prior ** (2 - 1.5 * trust) * np.exp(-_SHARPNESS * trust * excess))


def normalised(weights: Floats) -> Floats:
    return np.asarray(weights / np.maximum(weights.sum(axis=-1, keepdims=True), _TINY))
