"""Feeds a sink that tells a person. The `Pacer` decides what is said and when, without I/O or a clock.

Changes are not queued. Each alarm has one `Story`, which holds its latest state and whether the person knows it.
So however many changes an outage hides, each alarm takes one line afterwards. What must stay true:

- A change is told at once, unless the person has been warned that this alarm is flapping.
- An alarm is flapping from when it returns within `settle_time` of clearing, until it has not changed for that long.
- A story stays `untold` until a message with its last state has been taken.
- An alarm that stands or flaps is told again every `remind_every`.
- Each recipient has a pacer of their own, so one whose mailbox is full holds up no other and misses nothing.
- After a burst of messages, further ones are spaced out, and each carries all that is due.

What is held back needs no file of its own. Alarms are read ahead of the cursor, which stays at the last raising of
any alarm whose state is still untold. After a restart they are read again from there, and told in one message.
"""

import asyncio
import math
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from meterd.history.read.outbox import Batch
from meterd.model import NOTICE, AlarmKey, Event, SiteState
from meterd.sinks.alarms.message import Item, Notice, NoticeOptions, NoticeSink, Status, compose, is_raising, key_of
from meterd.sinks.base import RetryLater
from meterd.sinks.retry import CALL_TIMEOUT, Backoff

_BURST, _SPACING = 5, 60.0


@dataclass(slots=True)
class Story:
    last: Event
    raised: Event | None = None
    times_raised: int = 0
    untold: bool = False
    told_at: float = -math.inf
    cleared_at: dict[str, float] = field(default_factory=dict)  # by kind, as going from high to low is no flap
    flaps_until: float = -math.inf
    warned_of_flapping: bool = False


class Pacer:
    def __init__(self, remind_every: float, settle_time: float) -> None:
        self._remind_every, self._settle_time = remind_every, settle_time
        self._stories: dict[AlarmKey, Story] = {}
        self._standing: set[AlarmKey] = set()
        self._burst_restored_at = -math.inf

    @property
    def untold(self) -> list[AlarmKey]:
        return [key for key, story in self._stories.items() if story.untold]

    def hear(self, event: Event, at: float) -> None:
        """An alarm was raised or cleared."""
        story = self._stories.setdefault(key_of(event), Story(event))
        was_flapping = at < story.flaps_until
        has_returned = at < story.cleared_at.get(event.kind, -math.inf) + self._settle_time
        if was_flapping or has_returned:
            story.flaps_until = at + self._settle_time
        if not was_flapping:
            story.warned_of_flapping = False
        if is_raising(event):
            story.raised = event
            story.times_raised += 1
        elif story.raised:
            story.cleared_at[story.raised.kind] = at
        story.last, story.untold = event, True

    def set_standing(self, alarms: Mapping[Event, float], now: float) -> None:
        """Those that stand now, each with when it was raised. One from before a restart keeps its reminders' rhythm."""
        self._standing = set(map(key_of, alarms))
        for event, raised_at in alarms.items():
            if key_of(event) not in self._stories:
                told_at = now - (now - raised_at) % self._remind_every
                self._stories[key_of(event)] = Story(event, event, told_at=told_at)

    def due(self, now: float) -> list[Item]:
        """What a message should say now. News comes first, and then what has waited longest."""
        if self._burst_restored_at - now > (_BURST - 1) * _SPACING:
            return []
        news, lasting = [], []
        for key, story in sorted(self._stories.items(), key=lambda entry: entry[1].told_at):
            is_flapping = now < story.flaps_until
            if story.untold and not (is_flapping and story.warned_of_flapping):
                news.append(story)
            elif is_flapping or (key in self._standing and is_raising(story.last)):
                lasting.append(story)
        # One reminder brings the others with it, so that they fall into step and share a message.
        reminders = lasting if lasting and now >= lasting[0].told_at + self._remind_every else []
        return [Item(_status(story, now), story.last, story.raised, story.times_raised) for story in news + reminders]

    def told(self, items: Iterable[Item], now: float) -> None:
        """A message with these was taken."""
        self._burst_restored_at = max(self._burst_restored_at, now) + _SPACING
        for item in items:
            story = self._stories[key_of(item.last)]
            story.told_at, story.times_raised = now, 0
            story.warned_of_flapping = item.status is Status.FLAPPING
            # "Comes and goes" is no all-clear, so that is still to be sent.
            story.untold = story.warned_of_flapping and not is_raising(story.last)


def _status(story: Story, now: float) -> Status:
    if story.last.kind == NOTICE:
        return Status.NOTE
    if now < story.flaps_until:
        return Status.FLAPPING
    if not is_raising(story.last):
        return Status.CLEARED
    return Status.RAISED if story.untold else Status.STANDING


@dataclass(slots=True)
class _Recipient:
    pacer: Pacer
    backoff: Backoff = field(default_factory=Backoff)
    retry_at: float = -math.inf
    trouble: str | None = None


class Notifier:
    """It outlives the sink's failures, after each of which the sink is made anew."""

    def __init__(self, options: NoticeOptions, give_up: Callable[[str, str], None]) -> None:
        self._give_up = give_up
        self._recipients = {
            name: _Recipient(Pacer(options.remind_every, options.settle_time)) for name in options.recipients
        }
        self.read_to = 0  # the number of the next event to read
        self._replay_from: dict[AlarmKey, int] = {}
        self._heard_ahead: dict[Event, Event] = {}  # alarms that are not stored yet, each with its timeless form

    @property
    def told_to(self) -> int:
        """How far the cursor may move."""
        untold = (key for recipient in self._recipients.values() for key in recipient.pacer.untold)
        return min((self._replay_from.get(key, self.read_to) for key in untold), default=self.read_to)

    @property
    def trouble(self) -> str | None:
        """Why a recipient has yet to get what others have."""
        return next((recipient.trouble for recipient in self._recipients.values() if recipient.trouble), None)

    def retry_now(self) -> None:
        for recipient in self._recipients.values():
            recipient.backoff, recipient.retry_at = Backoff(), -math.inf

    def start_at(self, number: int) -> None:
        """The history has been opened, or replaced by another file."""
        self.read_to = number
        self._replay_from.clear()

    def hear_stored(self, batch: Batch[Event], end: int) -> None:
        """Events from `end` on are left for later, as they may yet be announced as unsaved."""
        for number, event in zip(batch.numbers, batch.rows, strict=True):
            if number >= end:
                break
            if is_raising(event) or key_of(event) not in self._replay_from:
                self._replay_from[key_of(event)] = number
            timeless = _timeless(event)
            if twin := next((heard for heard, form in self._heard_ahead.items() if form == timeless), None):
                del self._heard_ahead[twin]
            else:
                self._hear(event)
        self.read_to = min(batch.end, end)

    def hear_unsaved(self, event: Event) -> None:
        """One that the history has not been able to take. It is announced again and again until it has."""
        if event not in self._heard_ahead:
            self._heard_ahead[event] = _timeless(event)
            self._hear(event)

    def _hear(self, event: Event) -> None:
        moment = _moment_of(event)
        for recipient in self._recipients.values():
            recipient.pacer.hear(event, moment)

    async def tell(self, sink: NoticeSink, state: SiteState) -> bool:
        """Sends the messages that are due, and says whether there were any. One that fails is tried again."""
        standing, now = {alarm: _moment_of(alarm) for alarm in state.alarms}, time.monotonic()
        alike: dict[tuple[Item, ...], list[str]] = {}
        for name, recipient in self._recipients.items():
            recipient.pacer.set_standing(standing, now)
            if now >= recipient.retry_at and (items := recipient.pacer.due(now)):
                alike.setdefault(tuple(items), []).append(name)
        for due, names in alike.items():
            notice = compose(due, sink.context, state)._replace(recipients=names)
            missed = await asyncio.wait_for(sink.notify(notice), CALL_TIMEOUT)
            for name in names:
                self._sent(self._recipients[name], notice, missed.get(name), now)
        return bool(alike)

    def _sent(self, recipient: _Recipient, notice: Notice, failure: Exception | None, now: float) -> None:
        if isinstance(failure, RetryLater):
            recipient.trouble, recipient.retry_at = str(failure), now + recipient.backoff.wait_after(failure)
            return
        if failure:
            self._give_up(f'"{notice.title}" in part', str(failure))
        recipient.trouble, recipient.backoff = None, Backoff()
        recipient.pacer.told(notice.items, now)


def _timeless(event: Event) -> Event:
    """A correction of the clock may change an alarm's time before it is stored."""
    return event._replace(ts_ms=0, gateway="")


def _moment_of(event: Event) -> float:
    """On the monotonic clock. It is never in the future, so a wrong wall clock cannot hold a message back."""
    return time.monotonic() - max(0.0, time.time() - event.ts_ms / 1000)
