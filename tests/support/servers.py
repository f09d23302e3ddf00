"""Real servers on loopback and free ports. The fixtures are `mosquitto`, `listener` and `influxdb`."""

import getpass
import json
import os
import shutil
import signal
import socket
import subprocess
import threading
import time
import urllib.error
import urllib.parse
import urllib.request
import uuid
from typing import NamedTuple

import pytest
from paho.mqtt.client import CallbackAPIVersion, Client, topic_matches_sub

TIMEOUT_S = 90  # generous, for a loaded machine


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, what="the condition", timeout_s=TIMEOUT_S):
    """The condition's first true value."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.02)
    return value


class _Server:
    def __init__(self, folder, program, *arguments):
        found = shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin")
        assert found, f"these tests need {program}: apt-get install mosquitto influxdb"
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.host, self.port, self.process = folder, "127.0.0.1", free_port(), None
        self._command = [found, *map(str, arguments)]

    def start(self):
        with (self.folder / "server.log").open("ab") as log:
            self.process = subprocess.Popen(self._command, stdout=log, stderr=log)
        wait_until(lambda: self.process.poll() is not None or self._answers(), "the server to start")
        assert self.process.poll() is None, (self.folder / "server.log").read_text()
        return self

    def _answers(self):
        with socket.socket() as probe:
            return probe.connect_ex((self.host, self.port)) == 0

    def stop(self):
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None

    def freeze(self):
        """Keep the connections open, and answer nothing."""
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()


class Mosquitto(_Server):
    """Keeps nothing over a restart. `config` replaces the line that lets anyone in."""

    def __init__(self, folder, config="allow_anonymous true"):
        super().__init__(folder, "mosquitto", "-c", folder / "mosquitto.conf")
        self.configure(config)

    def configure(self, config):
        (self.folder / "mosquitto.conf").write_text(
            f"user {getpass.getuser()}\nset_tcp_nodelay true\nmax_queued_messages 0\n"
            f"listener {self.port} {self.host}\n{config}\n"
        )


class Heard(NamedTuple):
    topic: str
    payload: bytes
    retained: bool

    @property
    def json(self):
        return json.loads(self.payload, parse_constant=lambda name: pytest.fail(f"{name} in {self.topic}"))


class Listener:
    """A client that keeps what it hears, and can publish. It reconnects by itself."""

    def __init__(self, port, *filters, prepare=lambda client: None):
        self.heard = []
        self.subscribed = threading.Event()
        self.client = Client(CallbackAPIVersion.VERSION2)
        self.client.on_connect = lambda client, *_: client.subscribe([(each, 0) for each in filters or ["#"]])
        self.client.on_subscribe = lambda *_: self.subscribed.set()
        self.client.on_disconnect = lambda *_: self.subscribed.clear()
        self.client.on_socket_open = lambda _, __, sock: sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.client.on_message = lambda _, __, got: self.heard.append(Heard(got.topic, got.payload, got.retain))
        self.client.reconnect_delay_set(0.1, 0.1)
        prepare(self.client)
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        assert self.subscribed.wait(TIMEOUT_S)

    def publish(self, topic, payload, retain=False):
        """Returns once the broker has it. Anything but text and bytes is sent as JSON."""
        payload = payload if isinstance(payload, str | bytes) else json.dumps(payload)
        assert self.subscribed.wait(TIMEOUT_S)
        self.client.publish(topic, payload, qos=1, retain=retain).wait_for_publish(TIMEOUT_S)

    def sync(self):
        """Afterwards, all that the broker had for this client has been heard."""
        receipt = self.client.publish("test/sync", b"", qos=1)
        while self.subscribed.is_set() and not receipt.rc and not receipt.is_published():
            time.sleep(0.0005)

    def on(self, topic_filter):
        """All that was heard on these topics, oldest first."""
        wild = "+" in topic_filter or "#" in topic_filter
        return [
            heard
            for heard in list(self.heard)
            if heard.topic == topic_filter or (wild and topic_matches_sub(topic_filter, heard.topic))
        ]

    def wait_for(self, topic_filter, accept=lambda heard: True, timeout_s=TIMEOUT_S):
        """The latest message on these topics that is accepted, waiting for one if need be."""
        return wait_until(lambda: next(filter(accept, reversed(self.on(topic_filter))), None), topic_filter, timeout_s)

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


def retained(broker):
    """What a newcomer is handed: payloads by topic."""
    with Listener(broker.port) as newcomer:
        newcomer.sync()
        return {heard.topic: heard.payload for heard in newcomer.heard if heard.retained}


class InfluxDB(_Server):
    """InfluxDB 1.x. `http` adds lines to its [http] section."""

    def __init__(self, folder, http=""):
        super().__init__(folder, "influxd", "-config", folder / "influxdb.conf")
        self.url, self.database = f"http://{self.host}:{self.port}", None
        (folder / "influxdb.conf").write_text(
            f'reporting-enabled = false\nreporting-disabled = true\nbind-address = "{self.host}:{free_port()}"\n'
            f'[meta]\ndir = "{folder}/meta"\n[data]\ndir = "{folder}/data"\nwal-dir = "{folder}/wal"\n'
            f'[monitor]\nstore-enabled = false\n[http]\nbind-address = "{self.host}:{self.port}"\n'
            f"log-enabled = false\n{http}\n"
        )

    def new_database(self):
        self.database = f"test_{uuid.uuid4().hex}"
        self.query(f"CREATE DATABASE {self.database}")
        return self.database

    def query(self, influxql, **parameters):
        """The rows of every series, as dicts with their tags. `time` is in seconds since 1970."""
        address = f"{self.url}/query?{urllib.parse.urlencode({'db': self.database or '', 'epoch': 's', **parameters})}"
        try:
            with urllib.request.urlopen(
                address, urllib.parse.urlencode({"q": influxql}).encode(), TIMEOUT_S
            ) as response:
                results = json.load(response)["results"]
        except urllib.error.HTTPError as error:
            pytest.fail(f"{influxql}: {error.read().decode()}")
        assert not any("error" in result for result in results), results
        return [
            {**series.get("tags", {}), **dict(zip(series["columns"], values, strict=True))}
            for result in results
            for series in result.get("series", [])
            for values in series.get("values", [])
        ]


@pytest.fixture
def mosquitto(tmp_path):
    """A fresh broker: `.host`, `.port`, `.stop()`, `.start()`, `.freeze()`, `.thaw()`."""
    with Mosquitto(tmp_path / "mosquitto") as server:
        yield server


@pytest.fixture
def listener(mosquitto):
    """A client that hears everything on `mosquitto`."""
    with Listener(mosquitto.port) as client:
        yield client


@pytest.fixture(scope="session")
def _influxdb_server(tmp_path_factory):
    with InfluxDB(tmp_path_factory.mktemp("influxdb")) as server:
        yield server


@pytest.fixture
def influxdb(_influxdb_server):
    """A running server with an empty database: `.url`, `.database`, `.query(influxql)`."""
    if _influxdb_server.process is None:
        _influxdb_server.start()
    _influxdb_server.new_database()
    return _influxdb_server
