"""Fetches a URL at intervals, so that an outside monitor can tell when the gateway has died."""

import math
import time
from typing import Annotated

from meterd.inputs.fields import Interval, between
from meterd.model import SiteState
from meterd.sinks.http import HookOptions, HttpSink


class HeartbeatOptions(HookOptions):
    interval: Annotated[Interval, between(1, 86400)] = 60.0


class HeartbeatSink(HttpSink):
    """It has no timer of its own. The daemon's loop prompts each beat, so a daemon that hangs falls silent too."""

    Options = HeartbeatOptions
    options: HeartbeatOptions
    keeps_time = True
    _next_beat = -math.inf

    async def show(self, state: SiteState) -> None:
        if (now := time.monotonic()) >= self._next_beat:
            await self._request("GET", self._url)
            self._next_beat = now + self.options.interval
