"""POSTs each alarm, raised or cleared, as JSON."""

import json
import re
from collections.abc import Sequence
from typing import Any

from yarl import URL

from meterd.history.read.export import event_json
from meterd.model import NOTICE, Event
from meterd.sinks.alarms.message import link_to
from meterd.sinks.http import HookOptions, HttpSink

_DISCORD = re.compile(r"/api(/v\d+)?/webhooks/\d+/[^/]+/?")
_TEAMS = re.compile(r"^/webhookb2/|/workflows/[^/]+/triggers/manual/paths/invoke")
_MOST_LETTERS_IN_DISCORD = 2000
_CARD = "application/vnd.microsoft.card.adaptive"


class WebhookSink(HttpSink):
    Options = HookOptions
    alarms_only = True
    batch_size = 1  # so that a failure never repeats an alarm that was delivered

    async def send_events(self, events: Sequence[Event]) -> None:
        for event in events:
            subject = ".".join(filter(None, (event.meter, event.point)))
            state = {"alarm_cleared": "cleared", NOTICE: "NOTE"}.get(event.kind, "ALARM")
            text, link = f"{event.gateway}: {subject} {state}: {event.detail}", link_to(event, self.context)
            body = event_json(event) | {"text": text} | ({"link": link} if link else {})
            body |= _for_a_chat(self._url, f"{text}\n{link}" if link else text)
            await self._post(self._url, json.dumps(body).encode(), {"Content-Type": "application/json"})


def _for_a_chat(url: URL, text: str) -> dict[str, Any]:
    """Without these fields, Discord refuses the body, and Teams takes it and shows nothing. Slack shows `text`."""
    if _DISCORD.fullmatch(url.path):
        plain = re.sub(
            r"https?://\S+|[\\*_~`|\[\]<>]", lambda found: found[0] if found[0][1:] else f"\\{found[0]}", text
        )
        return {"content": plain[:_MOST_LETTERS_IN_DISCORD], "allowed_mentions": {"parse": []}}
    if _TEAMS.search(url.path):
        # Unlike a TextBlock, a TextRun is not read as Markdown.
        block = {"type": "RichTextBlock", "inlines": [{"type": "TextRun", "text": text}]}
        card = {"type": "AdaptiveCard", "version": "1.2", "body": [block]}
        return {"type": "message", "attachments": [{"contentType": _CARD, "content": card}]}
    return {}
