"""`forest` for the next two days."""

from wattmodels.forecasters.forest.day.model import DayForest

__all__ = ["DayForest"]
