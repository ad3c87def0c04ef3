"""The one judge of a total. It has no I/O and no clock: reads go in, and one ruling on each comes out.

It follows two rules.

1. Every step is accounted for: it is use, doubtful, or ruled not to be use. No amount vanishes.
2. The register is right unless something shows otherwise. A rise that the meter keeps, and repeats, is use. When a
   total is back on its old line, what was used meanwhile is that line's own rise.

A total runs along a *track*. A usual step is booked at once. Any other read is a *jump*, and is held until the reads
after it refute or confirm it:

| State    | A read that is              | Ruling                                       | Next state |
|----------|-----------------------------|----------------------------------------------|------------|
| NEW      | blank (all zeros or ones)   | held, then FIRST or REFUTED by what follows  | NEW        |
| NEW      | anything else               | FIRST                                        | COUNTING   |
| COUNTING | a usual step                | COUNTED                                      | COUNTING   |
| COUNTING | a jump                      | held                                         | HOLDING    |
| HOLDING  | back on the track           | the jump is REFUTED                          | COUNTING   |
| HOLDING  | more gentle back-flow       | the jump is a SLIP                           | COUNTING   |
| HOLDING  | the last needed to confirm  | the jump gets the verdict of `jumps.explain` | COUNTING   |
| HOLDING  | lower still, or too scatty  | the jump is UNCONFIRMED                      | ADRIFT     |
| ADRIFT   | as in HOLDING               | as in HOLDING, but the total has no value    |            |

Confirming only says that a jump lasts, not that it is true: a meter can give zeros all night. So the tracks
that were left are remembered, and a RETURN to one books only the difference and withdraws all since.
"""

import math
from collections.abc import Iterator
from decimal import Decimal
from enum import Enum, auto
from itertools import pairwise
from typing import NamedTuple

from meterd.readings.totals.jumps import Explanation, Jump, after_first_blanks, explain, is_near_zero, way_back
from meterd.readings.totals.memory import Leap, Memory, Track, Verdict
from meterd.readings.totals.pace import ZERO, Dial, Pace, Pause, Sample

# A jump is confirmed by this many even rises after it, or else by this many reads that do not contradict it.
_RISES_TO_CONFIRM = 2
_READS_TO_CONFIRM = 5
_POLLS_TO_AN_OUTAGE = 3.5
# A total that has fallen twice without counting in between must rest this long to be believed.
_REST_AFTER_FALLING = 3600.0
# What flows back can be as much as the fastest flow brings in this time.
_LONGEST_BACK_FLOW = 6 * 3600.0
_REST_AFTER_BACK_FLOW = 60.0
# A track that was left is forgotten once the total has risen this often since. Unless ordinary use explained the
# jump, a day must have passed too.
_RISES_TO_TRUST = 20
_AGE_TO_TRUST = 86400.0
MOST_TRACKS = 8


class State(Enum):
    NEW = auto()
    COUNTING = auto()
    HOLDING = auto()
    ADRIFT = auto()


class Ruling(NamedTuple):
    """`before` is the last good reading, if there is one. The last three fields are numbers of jumps."""

    verdict: Verdict
    sample: Sample
    before: Decimal | None
    used: Decimal = ZERO
    doubtful: Decimal = ZERO
    jump: int | None = None  # this one
    withdraws: int | None = None  # the readings since that jump were false
    accepts: tuple[int, ...] = ()  # those leaps have turned out to be use

    @property
    def not_used(self) -> Decimal:
        """The rest of the step."""
        return ZERO if self.before is None else self.sample.value - self.before - self.used - self.doubtful


class Judge:
    def __init__(self, dial: Dial, memory: Memory | None = None) -> None:
        self.dial, self.memory = dial, memory or Memory()
        self.held: list[Sample] = []
        self._is_adrift = False
        self._resting_since: Sample | None = None
        self._usual_pause = 0.0  # a full line, or another master, may poll more slowly than the config says

    @property
    def state(self) -> State:
        if not self.memory.tracks:
            return State.NEW
        if self._is_adrift:
            return State.ADRIFT
        return State.HOLDING if self.held else State.COUNTING

    def offer(self, sample: Sample) -> Iterator[Ruling]:
        """The rulings that this read allows, on itself and on those held before it, oldest first."""
        if self._resting_since is None or self._resting_since.value != sample.value:
            self._resting_since = sample
        self.held.append(sample)
        while self.held and (ruling := self._rule() if self.memory.tracks else self._rule_on_first()):
            del self.held[0]
            if ruling.verdict is not Verdict.REFUTED:
                self._is_adrift = not ruling.verdict.is_good
            yield ruling

    def give_up(self) -> list[Sample]:
        """The reads that are held. What they may have counted is booked with the next good one."""
        held, self.held = self.held, []
        return held

    def vouch_for(self, amount: Decimal) -> None:
        """A person says that this was used. So the present track is real, and such a step is ordinary from now on."""
        memory = self.memory
        memory.running = (memory.running or ZERO) + amount
        del memory.tracks[:-1]
        for leap in [leap for leap in memory.leaps if math.isclose(leap.size, amount)][:1]:
            memory.leaps.remove(leap)
            if memory.tracks:
                self._learn(memory.tracks[-1], leap.size, leap.pause)

    def _pause(self, last: Sample, changed: Sample | None, sample: Sample) -> Pause:
        seconds = sample.seconds_after(last)
        is_outage = last.at is None or seconds > _POLLS_TO_AN_OUTAGE * max(self.dial.interval, self._usual_pause, 1)
        return Pause(seconds, sample.seconds_after(changed) if changed else math.inf, is_outage)

    def _rule_on_first(self) -> Ruling | None:
        first = self.held[0]
        changed = [sample for sample in self.held if sample.value != first.value]
        if self.dial.is_blank(first.value) and not changed and len(self.held) <= _READS_TO_CONFIRM:
            return None
        if self.dial.is_blank(first.value) and changed:
            following = self._pace_after(changed[0], changed[1:], Pace())
            jump = Jump(changed[0], self._pause(first, None, changed[0]), following or Pace())
            if after_first_blanks(first, jump, self.dial).verdict is Verdict.FIRST:
                is_too_soon = following is None and len(changed) <= _READS_TO_CONFIRM
                return None if is_too_soon else Ruling(Verdict.REFUTED, first, None)
        return self._apply(Explanation(Verdict.FIRST, 0), Jump(first, Pause(0, 0, True)))

    def _rule(self) -> Ruling | None:
        memory, dial = self.memory, self.dial
        present, (sample, *later) = memory.tracks[-1], self.held
        memory.follow_clock(sample)
        before, jump = present.last.value, Jump(sample, self._pause(present.last, present.changed, sample))
        is_usual = sample.value >= before and sample.value - present.level <= present.pace.usual(before, dial)
        way = None if sample.value == before or (is_usual and present.booked) else way_back(memory, jump, dial)
        if way is None and is_usual:
            return self._count(present, jump)
        if way and not present.booked and self._fits_too_well_for_chance(way.step, sample):
            return self._apply(explain(memory, jump, dial), jump)
        is_slip = way is None and self._is_back_flow(present, jump)
        if is_slip and (present.mark is not None or self._stays_down(before, sample, later)):
            return self._count(present, jump)
        if verdict := self._contradiction(before, sample, later):
            return Ruling(verdict, sample, before)
        following = self._pace_after(sample, later, present.pace)
        if following is None:
            return None if len(later) < 2 * _READS_TO_CONFIRM else Ruling(Verdict.UNCONFIRMED, sample, before)
        jump = jump._replace(following=following, is_resting=all(other.value <= sample.value for other in later))
        if is_slip:
            return self._count(present, jump)
        if self._keeps_falling(present, jump) and not way_back(memory, jump, dial):
            return Ruling(Verdict.UNCONFIRMED, sample, before)
        return self._apply(explain(memory, jump, dial), jump)

    def _fits_too_well_for_chance(self, step_on_the_old_line: Decimal, sample: Sample) -> bool:
        present = self.memory.tracks[-1]
        before, pace = present.last.value, present.pace
        is_far = abs(sample.value - before) > pace.burst(before, self.dial)
        return is_far and step_on_the_old_line <= pace.usual(before, self.dial)

    def _is_back_flow(self, track: Track, jump: Jump) -> bool:
        """No faster than the flow forwards, and not for ever."""
        value, pace, dial = jump.sample.value, track.pace, self.dial
        one_step = pace.usual(track.level, dial)
        if is_near_zero(value, track, one_step, dial) or self._is_adrift or dial.is_blank(value):
            return False
        if not pace.stride and not jump.pause.is_outage:
            one_step = pace.believable(ZERO, jump.pause._replace(since_change=0), dial)
        deepest = max(pace.burst(ZERO, dial), one_step, pace.rate * Decimal(_LONGEST_BACK_FLOW))
        return 0 < track.last.value - value <= one_step and track.level - value <= deepest

    def _stays_down(self, before: Decimal, sample: Sample, later: list[Sample]) -> bool:
        """A false value would neither go on falling gently, nor be likely to last."""
        is_falling = any(other.value < sample.value and not self.dial.is_blank(other.value) for other in later)
        has_lasted = bool(later) and later[-1].seconds_after(sample) >= _REST_AFTER_BACK_FLOW
        return (is_falling or has_lasted) and all(other.value < before for other in later)

    def _contradiction(self, before: Decimal, sample: Sample, later: list[Sample]) -> Verdict | None:
        if sample.value > before:
            return Verdict.REFUTED if any(before <= other.value < sample.value for other in later) else None
        if any(other.value >= before for other in later):
            return Verdict.REFUTED
        is_lower_still = any(other.value < sample.value and not self.dial.is_blank(other.value) for other in later)
        return Verdict.UNCONFIRMED if is_lower_still else None

    def _pace_after(self, sample: Sample, later: list[Sample], known: Pace) -> Pace | None:
        """How fast the total goes on from `sample`. None while too few reads agree with it."""
        agreeing = [sample]
        for other in (self._unwrapped(read, sample, known) for read in later):
            if other.value >= sample.value:
                agreeing = [*(kept for kept in agreeing if kept.value <= other.value), other]  # less any spike
        rises = [
            Pace.of(other.value - one.value, other.seconds_after(one), self.dial)
            for one, other in pairwise(agreeing)
            if other.value > one.value
        ]
        if (
            rises
            and self.dial.is_absurd(min(rises).stride)
            and min(rises).stride > known.burst(sample.value, self.dial)
        ):
            return None
        # Nonsense can rise twice by chance, but hardly evenly.
        is_even = len(rises) >= _RISES_TO_CONFIRM and max(rises).stride <= min(rises).usual(sample.value, self.dial)
        if not is_even and len(agreeing) <= _READS_TO_CONFIRM:
            return None
        if len(rises) >= _RISES_TO_CONFIRM:
            return min(rises)
        # A single rise may be another jump, so it counts only where nothing better is known.
        return rises[0] if rises and not known.stride else Pace()

    def _unwrapped(self, read: Sample, earlier: Sample, known: Pace) -> Sample:
        """As it would be on a longer dial, if the total has wrapped since the earlier read."""
        dial = self.dial
        wrap = dial.wrap(earlier.value, read.value, known.stride) if read.value < earlier.value else None
        if wrap is None or not wrap.is_likely or dial.is_blank(earlier.value) or dial.is_blank(read.value):
            return read
        return read._replace(value=earlier.value + wrap.step) if wrap.step <= known.burst(earlier.value, dial) else read

    def _keeps_falling(self, present: Track, jump: Jump) -> bool:
        sample = jump.sample
        is_resting = jump.is_resting and sample.value != self.dial.zero
        fell_before = self._is_adrift or (present.entered_by is Verdict.FALL and not present.has_moved)
        rested = self.held[-1].seconds_after(self._resting_since or sample)
        return is_resting and sample.value < present.last.value and fell_before and rested < _REST_AFTER_FALLING

    def _count(self, present: Track, jump: Jump) -> Ruling:
        memory, before, sample = self.memory, present.last.value, jump.sample
        self._usual_pause = min(jump.pause.since_read, 2 * max(self._usual_pause, self.dial.interval, 1))
        if sample.value > before:
            self._learn(present, sample.value - before, jump.pause)
            present.rises += 1
        used = present.move_to(sample)
        if jump.pause.is_outage and sample.value != before:
            present.changed = None  # at some time in the outage
        memory.running = (memory.running or ZERO) + used
        while len(memory.tracks) > 1 and self._is_trusted(memory.tracks, sample):
            del memory.tracks[0]
        verdict = Verdict.COUNTED if used == sample.value - before else Verdict.SLIP
        return Ruling(verdict, sample, before, used, accepts=self._explained_by_the_clock(sample))

    def _is_trusted(self, tracks: list[Track], now: Sample) -> bool:
        """Whether the jump from the first of these tracks to the second is."""
        left, entered = tracks[:2]
        was_use = entered.entered_by in (Verdict.BURST, Verdict.WRAP)
        is_alike = entered.pace.stride <= left.pace.burst(left.level, self.dial)
        is_old = now.seconds_after(entered.first) > _AGE_TO_TRUST
        return sum(track.rises for track in tracks[1:]) >= _RISES_TO_TRUST and (is_old or (was_use and is_alike))

    def _learn(self, track: Track, step: Decimal, pause: Pause) -> None:
        seen = Pace.of(step, pause.counting_time, self.dial)
        if not pause.is_outage:
            track.pace = track.pace.joined(seen)
        elif track.last.at is not None and pause.since_read and seen.rate > track.pace.rate:
            track.pace = track.pace._replace(rate=seen.rate)  # the size of a step over an outage says nothing

    def _explained_by_the_clock(self, now: Sample) -> tuple[int, ...]:
        """A computer without a battery learns only some time after booting how long it was off."""
        leap = self.memory.leaps[-1] if self.memory.leaps else None
        if leap is None or leap.before.at is not None or leap.after.at is None:
            return ()
        seconds_off = now.wall - now.seconds_after(leap.after) - leap.before.wall
        return self._accept([leap]) if leap.size <= self.memory.tracks[-1].pace.over(seconds_off, self.dial) else ()

    def _repeated(self, newest: Leap) -> list[Leap]:
        """The run of leaps that this one ends, if the total plainly moves in such steps, as a coarse register does."""
        run = [newest]
        for leap in reversed(self.memory.leaps):
            if leap.after.value != run[0].before.value or leap.pause.is_outage:
                break
            run.insert(0, leap)
        usual = Pace(newest.size).usual(ZERO, self.dial)
        alike = [leap for leap in run if leap.size <= usual and newest.size <= Pace(leap.size).usual(ZERO, self.dial)]
        # Two meters that are fitted one after the other could give two like leaps, but not small ones.
        is_small = all(leap.size <= (leap.before.value - self.dial.zero) / 4 for leap in alike)
        is_proof = len(alike) >= (2 if is_small else 3) and not self.dial.is_blank(newest.after.value)
        return [leap for leap in run if leap.size <= usual] if is_proof and not newest.pause.is_outage else []

    def _accept(self, leaps: list[Leap]) -> tuple[int, ...]:
        memory = self.memory
        for leap in leaps:
            memory.leaps.remove(leap)
            memory.running = (memory.running or ZERO) + leap.size
            for track in memory.tracks:
                track.booked_on_entry += leap.size if track.jump == leap.jump else ZERO
        return tuple(leap.jump for leap in leaps)

    def _apply(self, explanation: Explanation, jump: Jump) -> Ruling:
        memory, sample, accepts = self.memory, jump.sample, tuple[int, ...]()
        verdict, kept, used, doubtful = explanation
        false_tracks, memory.tracks = memory.tracks[kept:], memory.tracks[:kept]
        left = memory.tracks[-1] if memory.tracks else None
        before = left.last.value if left else memory.origin
        memory.jumps += 1
        memory.leaps = [leap for leap in memory.leaps if not false_tracks or leap.jump < false_tracks[0].jump]
        if left and verdict is Verdict.LEAP:
            leap = Leap(memory.jumps, left.last._replace(value=left.level), sample, jump.pause)
            if run := self._repeated(leap):
                verdict, used, doubtful, accepts = Verdict.BURST, leap.size, ZERO, self._accept(run[:-1])
            else:
                memory.leaps = [*memory.leaps, leap][-MOST_TRACKS:]
        # Whoever follows the running total would take a fall for a reset, so it never goes down.
        withdrawn = sum((track.booked for track in false_tracks), ZERO)
        memory.running = sample.value if memory.running is None else memory.running + max(used - withdrawn, ZERO)
        memory.resets += (verdict is Verdict.RESET) - sum(track.entered_by is Verdict.RESET for track in false_tracks)
        if left and verdict is Verdict.RETURN:
            if sample.value < left.last.value:  # it wrapped meanwhile
                left.booked_on_entry, left.first, left.last, left.mark = left.booked + used, sample, sample, None
            left.move_to(sample)
            left.pace = left.pace.joined(jump.following)
        else:
            pace = left.pace.joined(jump.following) if left else jump.following
            changed = None if jump.pause.is_outage else sample
            entered = Track(memory.jumps, verdict, sample, sample, pace, used, changed=changed)
            if verdict is Verdict.BURST and left and left.last.at is not None:
                self._learn(entered, used, jump.pause)
            memory.tracks = [*memory.tracks, entered][-MOST_TRACKS:]
        withdraws = false_tracks[0].jump if false_tracks else None
        return Ruling(verdict, sample, before, used, doubtful, memory.jumps, withdraws, accepts)
