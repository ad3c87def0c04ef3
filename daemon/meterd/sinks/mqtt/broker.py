"""Asks an MQTT broker what it allows. Only version 5 can tell, and brokers apply their limits to all versions."""

import contextlib
import ssl
import time
from typing import Any, NamedTuple

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion

_PATIENCE = 5.0
_WRONG_LOGIN = ("Bad user name or password", "Not authorized")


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


def ask_limits(login: Login, identifier: str) -> Limits:
    """Connects and leaves again, publishing nothing. It blocks. OSError if the broker is away or refuses the login."""
    answers: list[Any] = []
    client = paho.Client(CallbackAPIVersion.VERSION2, identifier, protocol=paho.MQTTv5, reconnect_on_failure=False)
    client.on_connect = lambda _client, _data, _flags, *answer: answers.append(answer)
    client.connect_timeout = _PATIENCE
    if login.username:
        client.username_pw_set(login.username, login.password)
    if login.tls:
        client.tls_set_context(login.tls)
    client.connect(login.host, login.port)
    give_up = time.monotonic() + _PATIENCE
    with contextlib.suppress(Exception):  # an older broker may answer anything
        while not answers and time.monotonic() < give_up and client.loop(0.2) == paho.MQTT_ERR_SUCCESS:
            pass
    client.disconnect()
    reason, announced = answers[0] if answers else (None, None)
    if str(reason) in _WRONG_LOGIN:
        raise OSError(f"the broker at {login.host} refuses the login ({reason}); check `username` and `password`")
    usual = Limits()
    return Limits(
        getattr(announced, "ReceiveMaximum", usual.in_flight),
        bool(getattr(announced, "RetainAvailable", usual.can_retain)),
        min(usual.qos, getattr(announced, "MaximumQoS", usual.qos)),
        bool(getattr(announced, "WildcardSubscriptionAvailable", usual.has_wildcards)),
    )
