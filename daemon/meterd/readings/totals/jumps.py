"""Explains a jump that later reads have confirmed. These functions change nothing; the judge applies them.

Where a jump can be read in two ways, the smaller amount is booked and the difference is doubtful.
"""

from dataclasses import replace
from decimal import Decimal
from typing import NamedTuple

from meterd.readings.totals.memory import Memory, Track, Verdict
from meterd.readings.totals.pace import ZERO, Dial, Pace, Pause, Sample

# A total that has started again from zero this often is taken to do so by design, as a day's total does.
_RESETS_OF_A_PERIODIC_TOTAL = 2
# After a first reading of zero, a total this small may be a new meter's. A larger one shows that it was booting.
_TOTAL_OF_A_NEW_METER = 250
_LONGEST_UNSEEN_COUNTING = 86400.0  # before a total is first seen to change


class Jump(NamedTuple):
    """`following` is the pace of the reads that confirmed it. It `is_resting` if none of them was higher."""

    sample: Sample
    pause: Pause
    following: Pace = Pace()
    is_resting: bool = False


class Explanation(NamedTuple):
    """`kept` is how many of the remembered tracks were true; those after them are withdrawn."""

    verdict: Verdict
    kept: int
    used: Decimal = ZERO
    doubtful: Decimal = ZERO


class Way(NamedTuple):
    """A way back to `tracks[place]`, on which the total has gone on by `step` meanwhile."""

    place: int
    step: Decimal


def explain(memory: Memory, jump: Jump, dial: Dial) -> Explanation:
    tracks, present = memory.tracks, memory.tracks[-1]
    pace = present.pace.joined(jump.following)
    rests_on_blank = not present.has_moved and dial.is_blank(present.last.value)
    if (way := way_back(memory, jump, dial)) and (explanation := _return(tracks, way, jump, pace, dial)):
        return explanation
    if rests_on_blank and present.entered_by is Verdict.FIRST:
        explanation = after_first_blanks(present.last, jump, dial)
        return explanation._replace(kept=0 if explanation.verdict is Verdict.FIRST else len(tracks))
    if rests_on_blank and present.last.value != dial.zero and len(tracks) > 1 and not present.booked:
        return explain(replace(memory, tracks=tracks[:-1]), jump, dial)  # no meter rests on all ones
    if jump.sample.value < present.last.value:
        return _fall(memory, jump, pace, dial)
    step = jump.sample.value - present.level
    if step <= pace.believable(present.level, jump.pause, dial):
        return Explanation(Verdict.BURST, len(tracks), max(step, ZERO))
    kept, is_periodic = len(tracks), memory.resets >= _RESETS_OF_A_PERIODIC_TOTAL
    if rests_on_blank and kept > 1 and jump.sample.value >= tracks[-2].level and not is_periodic:
        kept, step = kept - 1, jump.sample.value - tracks[-2].level  # the zeros were false, whatever this is
    return Explanation(Verdict.LEAP, kept, ZERO, ZERO if _is_ruled_out(step, tracks[kept - 1], jump, dial) else step)


def _is_ruled_out(step: Decimal, track: Track, jump: Jump, dial: Dial) -> bool:
    """After a restart the time that passed is only as good as the clock, so max_rate cannot rule use out."""
    if dial.max_rate is None or track.last.at is None:
        return False
    unchanged_for = jump.sample.seconds_after(track.changed or track.last)
    seconds = unchanged_for + (dial.interval if track.changed else _LONGEST_UNSEEN_COUNTING)
    return step > dial.max_rate * Decimal(seconds)


def after_first_blanks(blank: Sample, jump: Jump, dial: Dial) -> Explanation:
    """With nothing before them, zeros are a new meter's if it counts on from them, and else a booting one's."""
    step, pace = jump.sample.value - blank.value, jump.following
    if 0 <= step <= max(pace.burst(blank.value, dial), Pace().believable(blank.value, jump.pause, dial)):
        return Explanation(Verdict.BURST, 1, step)
    meanwhile = pace.joined(Pace(rate=dial.ordinary_rate or ZERO)).over(jump.pause.since_read, dial)
    if 0 <= step <= max(meanwhile, _TOTAL_OF_A_NEW_METER * max(dial.count, Decimal(1))):
        return Explanation(Verdict.LEAP, 1, ZERO, step)
    return Explanation(Verdict.FIRST, 0, ZERO, ZERO if pace.stride or dial.max_rate else max(step, ZERO))


def way_back(memory: Memory, jump: Jump, dial: Dial) -> Way | None:
    """The latest of the tracks that were left whose line this reading is on."""
    tracks, sample = memory.tracks, jump.sample
    for index in range(len(tracks) - 2, -1, -1):
        left, later = tracks[index], tracks[index + 1 :]
        step = sample.value - left.level
        if later[0].entered_by is Verdict.LEAP and step < 0:
            wrap = dial.wrap(left.level, sample.value, left.pace.stride)
            step = wrap.step if wrap and wrap.is_likely else step
        elif sample.value >= left.last.value:
            step = max(step, ZERO)  # it had slipped back
        is_blank_again = dial.is_blank(sample.value) and (step > 0 or left.has_moved)
        if step < 0 or is_blank_again or not _undoes(left, later, jump, step, dial):
            continue
        # A false track that moves at a likely pace shows the true use as it goes, and only the rest is unknown.
        shown = _likely_tracks(left, later, dial)
        watched = sum(track.last.seconds_after(track.first) for track in shown)
        unwatched = max(sample.seconds_after(left.last) - watched, sample.seconds_after(later[-1].last))
        is_racing = later[-1].has_moved and later[-1] not in shown
        pace = left.pace if is_racing else left.pace.joined(jump.following)
        if step <= _booked(shown) + pace.possible(left.level, unwatched, dial):
            return Way(index, step)
    return None


def _booked(tracks: list[Track]) -> Decimal:
    return sum((track.booked for track in tracks), ZERO)


def _likely_tracks(left: Track, later: list[Track], dial: Dial) -> list[Track]:
    return [track for track in later if track.has_moved and track.pace.stride <= left.pace.burst(left.level, dial)]


def _undoes(left: Track, later: list[Track], jump: Jump, step: Decimal, dial: Dial) -> bool:
    """Whether the jump goes back over the one that left this track. `step` is how far along it that would be."""
    entered, value, booked = later[0], jump.sample.value, _booked(later)
    if entered.first.value < left.last.value:
        # A total that has counted its way past the old reading since a reset is simply another day's, or meter's.
        has_overtaken = entered.last.value > left.level + (ZERO if entered.entered_by is Verdict.RESET else booked)
        return value > entered.last.value and not has_overtaken
    if entered.entered_by is Verdict.BURST and step >= later[-1].last.value - value:
        return False  # most of the burst has stayed, so this is only some of it flowing back
    # A total that began near zero and is near zero again has been reset, and what it counted was real.
    own = left.pace if left.pace.stride else jump.following
    near_zero = own.burst(dial.zero, dial) if entered.entered_by is Verdict.BURST else own.usual(dial.zero, dial)
    return value < entered.first.value and not (booked and left.last.value - dial.zero <= near_zero)


def _return(tracks: list[Track], way: Way, jump: Jump, pace: Pace, dial: Dial) -> Explanation | None:
    """None where the jump is better taken for a step along the present track."""
    present, later, seconds = tracks[-1], tracks[way.place + 1 :], jump.pause.since_read
    step = max(jump.sample.value - present.level, ZERO)
    is_rise = jump.sample.value >= present.last.value
    if is_rise and present.booked and step <= pace.believable(present.level, jump.pause, dial):
        beyond_the_shown = way.step - _booked(later)
        used = min(step, beyond_the_shown) if beyond_the_shown >= 0 else step
        return Explanation(Verdict.BURST, len(tracks), used, step - used)
    is_as_likely = is_rise and step <= max(pace.usual(present.level, dial), pace.over(seconds, dial))
    is_next_period = step <= jump.following.stride  # it counts up from zero in even steps
    if (
        is_as_likely
        and not present.has_moved
        and dial.is_blank(present.last.value)
        and (is_next_period or step <= way.step)
    ):
        return None
    # What was counted meanwhile may have been a stand-in meter's.
    other_amounts = (step if is_as_likely else ZERO, _booked(_likely_tracks(tracks[way.place], later, dial)))
    return Explanation(Verdict.RETURN, way.place + 1, way.step, max(way.step, *other_amounts) - way.step)


def _fall(memory: Memory, jump: Jump, pace: Pace, dial: Dial) -> Explanation:
    present, kept, value = memory.tracks[-1], len(memory.tracks), jump.sample.value
    seconds, from_zero = jump.pause.counting_time, value - dial.zero
    one_step = pace.usual(dial.zero, dial) if pace.stride else pace.burst(dial.zero, dial)
    possible = pace.believable(present.level, jump.pause, dial)
    may_have_counted = from_zero if 0 <= from_zero <= possible else ZERO
    wrap = dial.wrap(present.level, value, pace.stride)
    if wrap and wrap.step <= possible:
        is_certain = wrap.is_likely and wrap.step <= max(one_step, pace.over(seconds, dial))
        # Now and then a day's total happens to end just short of a round number. And a wrap hardly stops on zero.
        is_periodic = wrap.is_at_nines and memory.resets >= _RESETS_OF_A_PERIODIC_TOTAL
        if is_certain and not is_periodic and (from_zero or not jump.is_resting):
            return Explanation(Verdict.WRAP, kept, wrap.step)
        may_have_counted = wrap.step
    if is_near_zero(value, present, one_step, dial):
        used = from_zero - _fraction_kept(present, from_zero, jump.pause, pace)
        may_have_counted = ZERO if used == ZERO and may_have_counted == from_zero else may_have_counted
        return Explanation(Verdict.RESET, kept, used, max(may_have_counted - used, ZERO))
    return Explanation(Verdict.FALL, kept, ZERO, may_have_counted)


def is_near_zero(value: Decimal, track: Track, one_step: Decimal, dial: Dial) -> bool:
    return 0 <= value - dial.zero <= one_step and value - dial.zero < track.level - value


def _fraction_kept(track: Track, from_zero: Decimal, pause: Pause, pace: Pace) -> Decimal:
    """Some meters reset only the whole units of a day's total, so that 1.2 becomes 0.2."""
    fraction, was_still = track.last.value % 1, pause.since_change > pause.since_read
    is_kept = (from_zero == fraction and was_still) or from_zero > max(fraction, pace.stride)
    return fraction if is_kept and not pause.is_outage else ZERO
