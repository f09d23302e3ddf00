"""An MQTT client with the config's login and TLS, for the daemon and for the commands."""

import ssl

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from wattahead.errors import UserError
from wattahead.settings import MqttSettings

MAX_PACKET_BYTES = 4 << 20  # Zigbee2MQTT's device list, the largest message in ordinary use, reaches 2 MB


class _BoundedClient(Client):
    """Keeps only the start of an oversized message.

    MQTT 3.1.1 lets a broker deliver 256 MB at once, and paho would hold several copies of that. What is kept is
    still longer than any reader here accepts, so the message is refused for its size.
    """

    def _sock_recv(self, bufsize: int) -> bytes:
        data = super()._sock_recv(min(bufsize, MAX_PACKET_BYTES))
        packet = self._in_packet
        if data and len(packet["packet"]) >= MAX_PACKET_BYTES and packet["to_process"] > len(data):
            packet["to_process"] -= len(data)
            raise BlockingIOError  # paho's sign for "nothing yet"
        return data


def new_client(settings: MqttSettings, client_id: str) -> Client:
    """Not yet connected. Two clients with one id evict each other, so a command needs an id of its own."""
    client = _BoundedClient(CallbackAPIVersion.VERSION2, client_id)
    if settings.username:
        client.username_pw_set(settings.username, settings.password.get_secret_value() if settings.password else None)
    if settings.tls:
        client.tls_set_context(_tls_context(settings))
    return client


def _tls_context(settings: MqttSettings) -> ssl.SSLContext:
    """Verifies the broker's certificate and name. No setting turns that off."""
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
    except OSError as error:
        raise UserError(f"Cannot use mqtt.ca_file {settings.ca_file}: {error.strerror}.") from None
    if settings.cert_file:
        try:
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")  # never prompt
        except OSError as error:
            raise UserError(
                f"Cannot use mqtt.cert_file {settings.cert_file} with its key: {error.strerror}. "
                "Both must be PEM files, and the key must have no passphrase."
            ) from None
    return context
