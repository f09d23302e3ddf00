"""Tree ensembles that find similar past moments and take what followed them as samples."""

from wattmodels.forecasters.forest.next import NextForest

__all__ = ["NextForest"]
