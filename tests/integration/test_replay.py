import numpy as np
from numpy.testing import assert_allclose

from tests.support.meters import Feed, wattahead, write_config
from tests.support.servers import wait_until

METERS = {
    "grid": {"topic": ["l1", "l2"], "minus_topic": "out", "unit": "kW", "role": "grid"},
    "washer": {"topic": "tele/twin/SENSOR", "field": "ENERGY.Power.1", "invert": True},
    "air": {"topic": "tele/twin/SENSOR", "role": "temperature", "unit": "F"},
    "oven": {"unit": "kWh"},
}


def test_replayed_traffic_reads_back_as_the_file(tmp_path, mosquitto, listener):
    values = np.array([[400, 10, -5, 0], [-900, np.nan, 0, 1200], [0, 2000, 3, 600]])
    rows = (f"2025-01-01T00:0{minute}Z,{','.join(map(str, row))}\n" for minute, row in enumerate(values))
    (tmp_path / "in.csv").write_text(f"timestamp,{','.join(METERS)}\n{''.join(rows)}")
    config = write_config(tmp_path, METERS, mqtt={"port": mosquitto.port})
    assert "Played 3 minutes" in wattahead("replay", tmp_path / "in.csv", "--config", config, "--speed", 6000).output
    wait_until(lambda: len(listener.heard) == 15)
    feed = Feed(**{name: {"topic": f"meter/{name}", **keys} for name, keys in METERS.items()})
    for count, heard in enumerate(listener.heard):
        feed.send(60 * (count // 5), heard.topic, heard.payload)
    values[0, 3] = np.nan  # a counter's first reading tells no power
    assert_allclose(feed.until(3).closed, values, atol=0.01)
