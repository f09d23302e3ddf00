"""Every model by name. A module is imported only when its model is first used."""

from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Literal

from wattmodels.forecasters.protocol import Forecaster
from wattmodels.types import HORIZONS, Horizon, Past

BLEND = "blend"
BASELINES = ("persistence", "profile")  # these need no fit


@dataclass(frozen=True)
class Entry:
    name: str
    horizons: tuple[Horizon, ...]
    target: str  # module:class, under this package
    has_lean: bool = False  # its class takes `lean=True`
    rows: Literal["all", "appliances", "totals", "appliances and totals"] = "all"

    @property
    def key(self) -> str:
        """Where a bundle keeps its fit."""
        return f"{self.name}.{'.'.join(self.horizons)}"

    @property
    def label(self) -> str:
        """Its name, with the horizon where two entries share the name."""
        twins = sum(entry.name == self.name for entry in ENTRIES)
        return f"{self.name} ({self.horizons[0]})" if twins > 1 else self.name

    def covers(self, past: Past, row: int) -> bool:
        """Whether it forecasts this row at all, given enough history."""
        return (
            self.rows == "all"
            or ("appliances" in self.rows and past.meters[row].role == "appliance")
            or ("totals" in self.rows and row in (past.total, past.base))
        )

    def model(self, lean: bool = False) -> Forecaster:
        return _build(self.target, lean and self.has_lean)


ENTRIES = (
    Entry("persistence", HORIZONS, "persistence:Persistence"),
    Entry("profile", HORIZONS, "profile:Profile"),
    Entry("hsmm", ("next",), "chsmm:Hsmm"),
    Entry("chsmm_path", ("next",), "chsmm:ChsmmPath"),
    Entry("chsmm", ("next",), "chsmm:Chsmm", has_lean=True),
    Entry("spectral", ("next",), "spectral:Spectral", has_lean=True, rows="appliances and totals"),
    Entry("hmm", ("day",), "hmm:Hmm", has_lean=True, rows="totals"),
    Entry("histogram", ("day",), "usage:Histogram", rows="appliances"),
    Entry("pattern", ("day",), "usage:Pattern", rows="appliances"),
    Entry("daytypes", ("day",), "usage:DayTypes", rows="appliances"),
    Entry("lstm", HORIZONS, "lstm:Lstm"),
    Entry("forest", ("next",), "forest:NextForest", has_lean=True),
    Entry("forest", ("day",), "forest:DayForest", has_lean=True),
)
MODEL_NAMES = (*dict.fromkeys(entry.name for entry in ENTRIES), BLEND)


def find(name: str, horizon: Horizon) -> Entry | None:
    return next((entry for entry in ENTRIES if entry.name == name and horizon in entry.horizons), None)


@cache
def _build(target: str, lean: bool) -> Forecaster:
    module, name = target.split(":")
    kind = getattr(import_module(f"{__package__}.{module}"), name)
    model: Forecaster = kind(lean=True) if lean else kind()
    return model
