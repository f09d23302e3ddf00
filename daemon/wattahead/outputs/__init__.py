"""Where a minute's view goes: MQTT, InfluxDB, Home Assistant, optimisers and notifications."""
