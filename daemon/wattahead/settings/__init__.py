"""The config: one TOML file, which the environment and systemd credentials override."""

from wattahead.settings.core import InfluxSettings, MqttSettings
from wattahead.settings.loading import load_settings, read_toml, settings_from
from wattahead.settings.model import Settings

__all__ = ["InfluxSettings", "MqttSettings", "Settings", "load_settings", "read_toml", "settings_from"]
