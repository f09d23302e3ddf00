"""The read-only web server: the status page, JSON, `/healthz` and `/metrics`."""

from wattahead.web.server import WebServer

__all__ = ["WebServer"]
