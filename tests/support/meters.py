"""Drive the meters' inputs and the commands that read history, in this process."""

import json

import numpy as np
from click.testing import CliRunner

from tests.support.daemon import START_MIN, toml_of
from wattahead.cli import main
from wattahead.inputs.meters import MeterInputs
from wattahead.settings.meters import MeterSettings

START_S = 60.0 * START_MIN


class Feed:
    """Meter `x` listens on topic `x` unless its keys say otherwise. Times are seconds from the start."""

    def __init__(self, **meters):
        self.settings = {name: MeterSettings(**{"topic": name, **keys}) for name, keys in meters.items()}
        self.inputs = MeterInputs(self.settings)
        self.closed, self.dead = [], []

    def send(self, at_s, topic, payload, retained=False):
        self.until(int(at_s // 60))
        payload = payload if isinstance(payload, str | bytes) else json.dumps(payload)
        self.inputs.receive(
            topic, payload if isinstance(payload, bytes) else payload.encode(), retained, START_S + at_s
        )
        return self

    def every(self, period_s, topic, payloads, from_s=0):
        for count, payload in enumerate(payloads):
            self.send(from_s + count * period_s, topic, payload)
        return self

    def until(self, minutes):
        while len(self.closed) < minutes:
            closed = self.inputs.close_minute(START_MIN + len(self.closed))
            self.closed.append(closed.readings.values[:, 0])
            self.dead += [(span.meter, span.start_min - START_MIN, span.end_min - START_MIN) for span in closed.dead]
        return self

    def published(self, name):
        return np.array(self.closed, float)[:, list(self.settings).index(name)]

    def kept(self, name):
        """What is left for training once the dead spans are masked."""
        watts = self.published(name)
        for meter, first, last in self.dead:
            if meter == name:
                watts[first:last] = np.nan
        return watts

    def kwh(self, name):
        return np.nansum(self.kept(name)) / 60_000

    def health(self, name):
        return self.inputs.health()["meters"][name]

    def warnings(self, name):
        return " ".join(self.health(name)["warnings"])

    @property
    def dropped(self):
        return self.inputs.health()["dropped"]


def write_config(folder, meters, **sections):
    meters = {name: {"topic": f"meter/{name}", **keys} for name, keys in meters.items()}
    home = {"timezone": "Europe/Amsterdam", "state_dir": "state"}
    path = folder / "wattahead.toml"
    path.write_text(toml_of({"home": home, "web": {"enabled": False}, "meters": meters, **sections}))
    return path


def wattahead(*arguments, status=0):
    result = CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result
