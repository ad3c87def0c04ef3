"""Fetches a URL at intervals, so that an outside monitor can tell when the gateway has died."""

import math
import time
from typing import Annotated, Literal

from pydantic import PlainValidator, SecretStr
from yarl import URL

from meterd.inputs.fields import Interval, between
from meterd.model import SiteState
from meterd.sinks.http import HookOptions, HttpSink, secret_parts_of, web_address


def _stop_or_address(given: object) -> SecretStr | Literal["stop"]:
    if str(given).strip().lower() == "stop":
        return "stop"
    try:
        return web_address(SecretStr(str(given)))
    except ValueError:
        raise ValueError('must be "stop", or the web address at which the monitor takes a failure') from None


class HeartbeatOptions(HookOptions):
    interval: Annotated[Interval, between(1, 86400)] = 60.0
    if_nobody_can_be_told: Annotated[SecretStr | Literal["stop"], PlainValidator(_stop_or_address)] | None = None

    @property
    def failure_url(self) -> SecretStr | None:
        given = self.if_nobody_can_be_told
        return given if isinstance(given, SecretStr) else None

    @property
    def secret_parts(self) -> list[str]:
        return [*super().secret_parts, *(secret_parts_of(self.failure_url) if self.failure_url else ())]


class HeartbeatSink(HttpSink):
    """It has no timer of its own. The daemon's loop prompts each beat, so a daemon that hangs falls silent too."""

    Options = HeartbeatOptions
    options: HeartbeatOptions
    keeps_time = True
    _next_beat = -math.inf
    _was_failing = False

    async def show(self, state: SiteState) -> None:
        options, now = self.options, time.monotonic()
        is_failing = state.is_unheard and options.if_nobody_can_be_told is not None
        if now < self._next_beat and is_failing == self._was_failing:
            return
        if not is_failing:
            await self._request("GET", self._url)
        elif options.failure_url:
            await self._request("GET", URL(options.failure_url.get_secret_value()).with_user(None))
        self._next_beat, self._was_failing = now + options.interval, is_failing
