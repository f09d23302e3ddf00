"""What one process serves."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from wattahead.settings import Settings


@dataclass(frozen=True)
class Deployment:
    shared: Settings  # gives the broker, the status topic, InfluxDB, the web server and the outbox's state folder
    homes: Mapping[str, Settings]
    stagger_s: float = 0  # the homes' ticks are spread over this much of each minute

    @classmethod
    def of_one(cls, settings: Settings) -> Self:
        settings.require_meters()
        return cls(settings, {settings.home.name: settings})

    def phase(self, home: str) -> float:
        """From 0 to 1: how far into each minute, hour and day the home does its work."""
        return zlib.crc32(f"tick {home}".encode()) / 2**32 if self.stagger_s else 0
