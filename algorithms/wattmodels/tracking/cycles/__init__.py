"""Runs of hand-started appliances: when they start, pause and finish, and how long they have left."""

from wattmodels.tracking.cycles.fit import fit_cycles
from wattmodels.tracking.cycles.tracker import Cycles

__all__ = ["Cycles", "fit_cycles"]
