"""Forecasts and appliance alerts from a home's MQTT power meters.

The public Python surface is `wattahead.__version__` alone; programs use the commands, topics and routes.
"""

__version__ = "0.1.0"
