"""What sinks that tell a person have in common: their options, and the words of a message."""

import math
from collections.abc import Sequence
from enum import Enum
from typing import Annotated, NamedTuple

from pydantic import BeforeValidator

from meterd.inputs.calendar import Calendar
from meterd.inputs.durations import parse_duration
from meterd.inputs.fields import Interval
from meterd.model import Event
from meterd.sinks.base import Sink, SinkContext, SinkOptions

_MOST_BYTES = 4000  # ntfy turns a message of over 4096 into an attachment
_MOST_BYTES_IN_A_LINE = 900  # SMTP allows 998
_MOST_BYTES_IN_A_TITLE = 200


Key = tuple[str, str]  # meter and point


class Status(Enum):
    """Most urgent first. The values are the words in a message."""

    RAISED = "ALARM"
    FLAPPING = "ALARM comes and goes"
    STANDING = "ALARM still stands"
    CLEARED = "cleared"


class Item(NamedTuple):
    """What there is to say of one alarm. `times_raised` counts since the person was last told of it."""

    status: Status
    last: Event
    raised: Event | None = None
    times_raised: int = 0


def key_of(event: Event) -> Key:
    return event.meter, event.point


def is_raising(event: Event) -> bool:
    return event.kind != "alarm_cleared"


def _reminder_interval(given: object) -> float:
    if given is False or str(given).strip().lower() == "never":
        return math.inf
    if (seconds := parse_duration(given)) < 1:
        raise ValueError('must be "1s" or more; write "never" for no reminders')
    return seconds


class NoticeOptions(SinkOptions):
    remind_every: Annotated[float, BeforeValidator(_reminder_interval)] = 6 * 3600.0
    settle_time: Interval = 1800.0


class Notice(NamedTuple):
    """One message. The title is a single line, and the text has a line for each item."""

    title: str
    text: str
    items: Sequence[Item]

    @property
    def is_all_clear(self) -> bool:
        return all(item.status is Status.CLEARED for item in self.items)


class NoticeSink(Sink):
    """Its worker paces the alarms, and calls `notify`."""

    alarms_only = True
    keeps_time = True

    async def notify(self, notice: Notice) -> None:
        raise NotImplementedError

    async def send_events(self, events: Sequence[Event]) -> None:
        """Without any pacing, as for a test alarm."""
        for event in events:
            status = Status.RAISED if is_raising(event) else Status.CLEARED
            await self.notify(compose([Item(status, event)], self.context))


def compose(items: Sequence[Item], context: SinkContext) -> Notice:
    """A message of as many of the items as fit."""
    calendar = Calendar.named(context.timezone)
    lines: dict[Item, str] = {}
    room = _MOST_BYTES
    for item in items:
        line = _one_line(_describe(item, calendar), _MOST_BYTES_IN_A_LINE) + "\n"
        room -= len(line.encode())
        if room < 0:
            break
        lines[item] = line
    shown = sorted(lines, key=lambda item: list(Status).index(item.status))
    more = f", and {len(shown) - 1} more" if len(shown) > 1 else ""
    title = _one_line(f"{context.gateway}: {_headline(shown[0])}{more}", _MOST_BYTES_IN_A_TITLE)
    return Notice(title, "".join(lines[item] for item in shown), shown)


def _headline(item: Item) -> str:
    return f"{'.'.join(filter(None, key_of(item.last)))} {item.status.value}"


def _describe(item: Item, calendar: Calendar) -> str:
    def dated(event: Event) -> str:
        return f"{event.detail} ({calendar.local(event.ts_ms):%Y-%m-%d %H:%M:%S %Z})"

    sentences = [f"{_headline(item)}: {dated(item.last)}."]
    if item.raised and item.times_raised and not is_raising(item.last):
        sentences.append(f"Before that: {dated(item.raised)}.")
    if item.times_raised > 1:
        sentences.append(f"It was raised {item.times_raised} times since the last message about it.")
    if item.status is Status.FLAPPING:
        sentences.append("Further changes are held back until it settles.")
    return " ".join(sentences)


def _one_line(text: str, most_bytes: int) -> str:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return printable.encode()[:most_bytes].decode(errors="ignore")


def is_plain_header(text: str) -> bool:
    """Whether a header can carry it as it is. `=?` would open an encoded word, which the reader decodes."""
    return text.isascii() and "=?" not in text
