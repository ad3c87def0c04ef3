"""POSTs each alarm, raised or cleared, as JSON."""

import json
from collections.abc import Sequence

from meterd.history.read.export import event_json
from meterd.model import Event
from meterd.sinks.http import HookOptions, HttpSink


class WebhookSink(HttpSink):
    Options = HookOptions
    alarms_only = True
    batch_size = 1  # so that a failure never repeats an alarm that was delivered

    async def send_events(self, events: Sequence[Event]) -> None:
        for event in events:
            subject = ".".join(filter(None, (event.meter, event.point)))
            state = "cleared" if event.kind == "alarm_cleared" else "ALARM"
            body = event_json(event) | {"text": f"{event.gateway}: {subject} {state}: {event.detail}"}
            await self._post(self._url, json.dumps(body).encode(), {"Content-Type": "application/json"})
