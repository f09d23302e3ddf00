"""Who may ask: the `Host` check and the token."""

import base64
import hmac
import re
import socket
from http import HTTPStatus
from ipaddress import ip_address

from wattahead.settings.integrations import WebSettings
from wattahead.web.response import Refusal

_HOST_AND_PORT = re.compile(r"(?:\[(?P<v6>[0-9a-f:.]+)\]|(?P<name>[a-z0-9._-]+?)\.?)(?::\d{1,5})?")


def check_host(settings: WebSettings, header: str) -> None:
    """Stops DNS rebinding: a foreign page can point its own name at us, but cannot send an address as the `Host`."""
    match = _HOST_AND_PORT.fullmatch(header.strip().lower())
    host = (match["v6"] or match["name"]) if match else ""
    machine = socket.gethostname()
    names = ("localhost", machine, f"{machine}.local", settings.host, *settings.allowed_hosts)
    if not (host and (_is_address(host) or host in map(str.lower, names))):
        raise Refusal(HTTPStatus.FORBIDDEN, "This host name is not in [web] allowed_hosts.")


def check_token(settings: WebSettings, header: str) -> None:
    """Programs send the token as a bearer; a browser asks for it as a password. It never appears in a URL."""
    if settings.token and not hmac.compare_digest(_token_in(header), settings.token.get_secret_value().encode()):
        raise Refusal(
            HTTPStatus.UNAUTHORIZED,
            "Give the [web] token as the password, with any user name, or as a bearer token.",
            ("WWW-Authenticate", 'Basic realm="wattahead", charset="UTF-8"'),
        )


def _token_in(header: str) -> bytes:
    scheme, _, value = header.partition(" ")
    if scheme.lower() == "bearer":
        return value.strip().encode("latin-1")  # undoes the decoding of the header
    try:
        return base64.b64decode(value).partition(b":")[2] if scheme.lower() == "basic" else b""
    except ValueError:
        return b""


def _is_address(host: str) -> bool:
    try:
        ip_address(host)
    except ValueError:
        return False
    return True
