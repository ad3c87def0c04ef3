"""What the judge remembers of a total. It is stored with the readings, so it outlives a restart."""

import json
from dataclasses import dataclass, field
from decimal import Decimal
from enum import StrEnum
from typing import Any, NamedTuple

from meterd.readings.totals.pace import ZERO, Pace, Pause, Sample


class Verdict(StrEnum):
    """What a read of a total turned out to be. From BURST to LEAP, each begins a new track."""

    FIRST = "first"  # there is nothing to compare it with
    COUNTED = "counted"  # an ordinary step, or none
    SLIP = "slip"  # it went back gently, as when a pipe drains, or is making that up again
    BURST = "burst"  # a large step that real use explains
    WRAP = "wrap"
    RESET = "reset"  # it started again from zero
    FALL = "fall"  # it went to a lower value, as another meter's
    LEAP = "leap"  # it went higher than real use explains
    RETURN = "return"  # it came back to a track that it had left
    REFUTED = "refuted"  # later reads contradict it
    UNCONFIRMED = "unconfirmed"  # no later read agrees with it

    @property
    def is_good(self) -> bool:
        return self not in (Verdict.REFUTED, Verdict.UNCONFIRMED)


@dataclass(slots=True)
class Track:
    """An unbroken run of readings. Jumps are numbered, and a track has that of the jump into it."""

    jump: int
    entered_by: Verdict
    first: Sample
    last: Sample
    pace: Pace
    booked_on_entry: Decimal = ZERO
    mark: Decimal | None = None  # after a slip, nothing counts until the total is above this again
    rises: int = 0
    changed: Sample | None = None  # its last read that differed from the one before

    @property
    def has_moved(self) -> bool:
        return self.level > self.first.value

    @property
    def level(self) -> Decimal:
        """What a further reading is counted from."""
        return self.last.value if self.mark is None else max(self.last.value, self.mark)

    @property
    def booked(self) -> Decimal:
        return self.booked_on_entry + self.level - self.first.value

    def move_to(self, sample: Sample) -> Decimal:
        """Returns what that counts."""
        level = self.level
        self.changed = self.changed if sample.value == self.last.value else sample
        self.last, self.mark = sample, level if sample.value < level else None
        return self.level - level


class Leap(NamedTuple):
    """A rise that was not booked, and may yet turn out to be use."""

    jump: int
    before: Sample
    after: Sample
    pause: Pause

    @property
    def size(self) -> Decimal:
        return self.after.value - self.before.value


@dataclass(slots=True)
class Memory:
    """The last of `tracks` is the present one. `running` is the first reading plus all that was booked since."""

    tracks: list[Track] = field(default_factory=list)
    running: Decimal | None = None
    jumps: int = 0
    resets: int = 0
    accepted: list[int] = field(default_factory=list)  # the doubts that a person has added to `running`
    leaps: list[Leap] = field(default_factory=list)
    origin: Decimal | None = None  # the last reading before the tracks, from when the total was read in another way

    def scale(self, factor: Decimal) -> None:
        """For a change of unit."""

        def scaled(sample: Sample) -> Sample:
            return sample._replace(value=sample.value * factor)

        for track in self.tracks:
            track.first, track.last = scaled(track.first), scaled(track.last)
            track.pace = Pace(track.pace.stride * factor, track.pace.rate * factor)
            track.booked_on_entry *= factor
            track.mark = None if track.mark is None else track.mark * factor
        self.leaps = [leap._replace(before=scaled(leap.before), after=scaled(leap.after)) for leap in self.leaps]
        self.origin = self.origin if factor == 1 else None
        if self.running is not None:
            self.running *= factor

    def follow_clock(self, now: Sample) -> None:
        """If the clock has gone back, so do the times that are remembered, or less time would seem to have passed."""
        last = self.tracks[-1].last
        if (step := now.wall - last.wall - now.seconds_after(last)) < -1:
            for track in self.tracks:
                track.first = track.first._replace(wall=track.first.wall + step)
                track.last = track.last._replace(wall=track.last.wall + step)

    def fingerprint(self) -> tuple[object, ...]:
        """Stays the same while the total only counts on, since `resume` makes up for that from the last reading."""
        if not self.tracks or self.running is None:
            return ()
        present = self.tracks[-1]
        offset = self.running - present.level
        return self.jumps, len(self.tracks), present.pace, present.first.wall, present.mark, offset, len(self.accepted)

    def resume(self, last: Sample) -> None:
        """Catches up with the last stored reading, which may be newer than this memory."""
        present = self.tracks[-1]
        if self.running is not None and (last.value >= present.last.value or present.mark is not None):
            self.running += present.move_to(last)
            present.changed = None

    def dumps(self, **labels: str) -> str:
        tracks = [
            [t.jump, t.entered_by, t.first[:2], t.last[:2], t.pace, t.booked_on_entry, t.mark, t.rises]
            for t in self.tracks
        ]
        own = {"running": self.running, "jumps": self.jumps, "resets": self.resets, "accepted": self.accepted}
        leaps = [[leap.jump, leap.before[:2], leap.after[:2], leap.pause] for leap in self.leaps]
        more = {"tracks": tracks, "leaps": leaps, "origin": self.origin}
        return json.dumps(labels | own | more, default=str, separators=(",", ":"))

    @classmethod
    def loads(cls, text: str) -> tuple["Memory", dict[str, Any]]:
        """The memory, and the labels that it was dumped with."""
        saved = json.loads(text)
        tracks = [
            Track(
                jump,
                Verdict(entered_by),
                # In format 2, a slip began a track, which counted from its mark.
                _sample([mark, first[1]] if entered_by == Verdict.SLIP else first),
                _sample(last),
                Pace(*map(Decimal, pace)),
                Decimal(booked),
                None if mark is None else Decimal(mark),
                rises,
            )
            for jump, entered_by, first, last, pace, booked, mark, rises in saved.pop("tracks")
        ]
        leaps = [
            Leap(jump, _sample(before), _sample(after), Pause(*pause))
            for jump, before, after, pause in saved.pop("leaps", ())
        ]
        running, origin = Decimal(saved.pop("running")), saved.pop("origin", None)
        jumps, resets, accepted = saved.pop("jumps"), saved.pop("resets"), saved.pop("accepted")
        return cls(tracks, running, jumps, resets, accepted, leaps, None if origin is None else Decimal(origin)), saved


def _sample(saved: list[Any]) -> Sample:
    return Sample(Decimal(saved[0]), saved[1])
