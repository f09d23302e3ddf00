"""Which models make up the blend, and so which must be trained."""

from wattmodels.forecasters.registry import BASELINES, Entry, find
from wattmodels.types import HomeSpec, Horizon, Past

# The weights that the blend starts from, and is drawn back to while its errors say little.
_PRIORS: dict[Horizon, dict[str, float]] = {
    "next": {"forest": 0.8, "chsmm": 0.12, "spectral": 0.005, "profile": 0.06, "persistence": 0.015},
    "day": {"forest": 0.8, "hmm": 0.1, "profile": 0.1, "persistence": 0.001},
}
_LSTM_PRIOR = 0.05
NEAR_TERM_MODEL = "forest"  # its `next` paths open the day's curve, and give the chance of a peak
ERROR_MODEL = "chsmm"  # its errors feed the alerts
OCCUPANCY_MODEL = "hmm"


def priors(spec: HomeSpec, horizon: Horizon) -> dict[str, float]:
    return {**_PRIORS[horizon], **({"lstm": _LSTM_PRIOR} if spec.blend_lstm else {})}


def entries_to_fit(spec: HomeSpec) -> list[Entry]:
    wanted: list[tuple[str, Horizon]] = [(ERROR_MODEL, "next"), (OCCUPANCY_MODEL, "day")]
    for horizon in spec.horizons:
        wanted += [(name, horizon) for name in spec.models]
        if spec.blend:
            wanted += [(NEAR_TERM_MODEL, "next"), *((name, horizon) for name in priors(spec, horizon))]
    found = (find(name, horizon) for name, horizon in wanted if name not in BASELINES)
    return list(dict.fromkeys(entry for entry in found if entry))


def rows_to_fit(entry: Entry, past: Past) -> tuple[int, ...]:
    """The targets, and the rows that their alerts lean on whoever the targets are."""
    rows = set(past.targets)
    if entry.name == OCCUPANCY_MODEL:
        rows.add(past.total)
    if entry.name == ERROR_MODEL:
        rows.update(with_peers(past))
    return tuple(row for row in sorted(rows) if entry.covers(past, row))


def with_peers(past: Past) -> tuple[int, ...]:
    """The targets, and every meter of the same kind as one of them."""
    kinds = {past.meters[row].kind for row in past.targets} - {None}
    return tuple(row for row, meter in enumerate(past.meters) if row in past.targets or meter.kind in kinds)
