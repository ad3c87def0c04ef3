"""Asks an MQTT broker what it allows, and finds out why if it does not let us in. It blocks."""

import contextlib
import socket
import ssl
import time
from typing import Any, NamedTuple

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion

_PATIENCE = 5.0
_LOGIN_CURE = "check `username` and `password`, and `client_id` if the broker ties that to the login"
_CURES = {
    "Bad user name or password": _LOGIN_CURE,
    "Not authorized": _LOGIN_CURE,
    "Client identifier not valid": "set `client_id` to the one that it expects",
}


class Login(NamedTuple):
    host: str
    port: int
    username: str | None
    password: str | None
    tls: ssl.SSLContext | None


class Limits(NamedTuple):
    """The defaults are for a broker that announces none."""

    in_flight: int = 20
    can_retain: bool = True
    qos: int = 1
    has_wildcards: bool = True
    speaks_version_5: bool = False  # only then does it announce limits, or say that it has denied a message


class LoginRefused(OSError):
    pass


def ask_limits(login: Login, identifier: str) -> Limits:
    """Connects and leaves again, publishing nothing. OSError, with the cure, if the broker does not let us in."""
    try:
        reason, announced = _connect(login, identifier, paho.MQTTv5)
        speaks_version_5 = reason == "Success"
        if not speaks_version_5 and reason not in _CURES:
            reason, announced = _connect(login, identifier, paho.MQTTv311)
    except ssl.SSLCertVerificationError as error:
        cure = "check `host` and the clock, or set `ca_file`"
        raise OSError(f"the certificate of {login.host} is not trusted ({error.verify_message}); {cure}") from None
    except (ssl.SSLError, ConnectionResetError):
        reason = None
    except ConnectionRefusedError:
        cure = "check that it is running, and `host` and `port`"
        raise OSError(f"the broker at {login.host}:{login.port} refuses the connection; {cure}") from None
    if reason is None:
        raise OSError(f"the broker at {login.host}:{login.port} {_why_no_answer(login)}")
    if reason != "Success":
        cure = _CURES.get(reason, "see the broker's log")
        raise LoginRefused(f"the broker at {login.host} refuses the login ({reason}); {cure}")
    usual = Limits()
    return Limits(
        getattr(announced, "ReceiveMaximum", usual.in_flight),
        bool(getattr(announced, "RetainAvailable", usual.can_retain)),
        min(usual.qos, getattr(announced, "MaximumQoS", usual.qos)),
        bool(getattr(announced, "WildcardSubscriptionAvailable", usual.has_wildcards)),
        speaks_version_5,
    )


def _connect(login: Login, identifier: str, protocol: MQTTProtocolVersion) -> tuple[str | None, Any]:
    """The broker's verdict, if it gave one, and its properties."""
    answers: list[Any] = []
    client = paho.Client(CallbackAPIVersion.VERSION2, identifier, protocol=protocol, reconnect_on_failure=False)
    client.on_connect = lambda _client, _data, _flags, reason, properties: answers.append((str(reason), properties))
    client.connect_timeout = _PATIENCE
    if login.username:
        client.username_pw_set(login.username, login.password)
    if login.tls:
        client.tls_set_context(login.tls)
    client.connect(login.host, login.port, keepalive=round(2 * _PATIENCE))  # which also bounds a TLS handshake
    give_up = time.monotonic() + _PATIENCE
    with contextlib.suppress(Exception):  # an older broker may answer anything
        while not answers and time.monotonic() < give_up and client.loop(0.2) == paho.MQTT_ERR_SUCCESS:
            pass
    client.disconnect()
    return answers[0] if answers else (None, None)


def _why_no_answer(login: Login) -> str:
    """A handshake shows whether the port has TLS. Without our own context, nothing is sent or believed after it."""
    context = login.tls or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if not login.tls:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    alert, has_tls = "", False
    try:
        with (
            socket.create_connection((login.host, login.port), _PATIENCE) as plain,
            context.wrap_socket(plain, server_hostname=login.host) as secured,
        ):
            has_tls = True
            secured.settimeout(1)
            secured.recv(1)  # with TLS 1.3, the verdict on our certificate comes only now
    except OSError as error:
        alert = reason if "ALERT" in (reason := str(getattr(error, "reason", ""))) else ""
    if (has_tls or alert) and not login.tls:
        return "wants TLS on that port; set `tls = true`"
    if alert:
        words = alert.partition("ALERT_")[2].replace("_", " ").lower()
        return f"wants a client certificate that it trusts ({words}); set or check `cert_file` and `key_file`"
    if login.tls and not has_tls:
        return "does not speak TLS on that port; correct `port`, or remove `tls` and the certificates"
    return "takes connections, but does not answer as an MQTT broker; check `port`, and whether it wants `cert_file`"
