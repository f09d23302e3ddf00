"""The daemon.

`Service` and `Connections` exist once per process: the loop, the broker, InfluxDB, the web server and the trainer.
`HomeRunner` exists once per home, and has no thread of its own.
"""

from wattahead.service.deployment import Deployment
from wattahead.service.loop import Service

__all__ = ["Deployment", "Service"]
