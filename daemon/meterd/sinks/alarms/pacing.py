"""Decides when a person is told about which alarms. It has no I/O, and time comes in as an argument.

Changes are not queued. Each alarm has one `Story`, which holds its latest state and whether the person knows it.
So however many changes an outage hides, each alarm takes one line afterwards. What must stay true:

- A change is told at once, unless the person has been warned that this alarm is flapping.
- An alarm is flapping from when it returns within `settle_time` of clearing, until it has not changed for that long.
- A story stays `untold` until a message with its last state has been taken.
- An alarm that stands or flaps is told again every `remind_every`.
- After a burst of messages, further ones are spaced out, and each carries all that is due.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from meterd.model import Event

Key = tuple[str, str]  # meter and point

_BURST, _SPACING = 5, 60.0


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
        self._stories: dict[Key, Story] = {}
        self._standing: set[Key] = set()
        self._burst_restored_at = -math.inf

    @property
    def untold(self) -> list[Key]:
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
    if now < story.flaps_until:
        return Status.FLAPPING
    if not is_raising(story.last):
        return Status.CLEARED
    return Status.RAISED if story.untold else Status.STANDING
