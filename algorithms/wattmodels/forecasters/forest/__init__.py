"""Tree ensembles that find similar past moments and take what followed them as samples."""

from wattmodels.forecasters.forest.day import DayForest
from wattmodels.forecasters.forest.next import NextForest

__all__ = ["DayForest", "NextForest"]
