"""From meters' MQTT messages to minute means."""
