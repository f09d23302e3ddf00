"""The real web server over views that a test sets."""

import json
from http.client import HTTPConnection
from typing import NamedTuple
from urllib.parse import urlsplit

from wattahead.settings.integrations import WebSettings
from wattahead.web import WebServer


class Answer(NamedTuple):
    status: int
    text: str
    headers: dict

    @property
    def json(self):
        assert self.status == 200, self.text
        return json.loads(self.text)


class Site:
    """Its clock stands `late_s` after the newest view."""

    def __init__(self, *views, **settings):
        self.views, self.late_s = views, 0
        self.server = WebServer(
            WebSettings(port=0, **settings),
            lambda: {view.name: view for view in self.views},
            lambda: max((view.issued_min for view in self.views), default=0) * 60 + self.late_s,
        )

    def get(self, path, method="GET", **headers):
        connection = HTTPConnection("127.0.0.1", self.port, timeout=60)
        connection.request(method, path, headers=headers)
        with connection.getresponse() as response:
            return Answer(response.status, response.read().decode(), dict(response.headers))

    def __enter__(self):
        self.server.start()
        self.url = self.server.url
        self.port = urlsplit(self.url).port
        return self

    def __exit__(self, *_):
        self.server.stop()
