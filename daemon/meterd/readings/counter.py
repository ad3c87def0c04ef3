"""Guards a total: a fall or a leap is held until later reads confirm or refute it."""

import math
from collections.abc import Iterator
from enum import Enum, auto
from itertools import pairwise
from typing import NamedTuple

_LATER_READS = 2
# A meter that is starting up can answer 0 for a while, so a fall that then stands still needs more.
_LATER_READS_IF_STILL = 4
_MOST_HELD = 12
_TIMES_FASTEST_RATE = 5
_SHARE_WHILE_RATE_UNKNOWN = 0.001
_RATE_MEMORY = 0.9999  # for each reading


class Sample(NamedTuple):
    at: float | None  # None for a value from before a restart
    value: int | float


class Verdict(Enum):
    GOOD = auto()
    RESET = auto()  # good, and worth an event
    LEAP = auto()  # likewise
    REFUTED = auto()


class Ruling(NamedTuple):
    verdict: Verdict
    sample: Sample
    before: int | float


def _pause(earlier: Sample, later: Sample) -> float:
    return 0.0 if earlier.at is None or later.at is None else max(later.at - earlier.at, 0.0)


def _rate(earlier: Sample, later: Sample) -> float:
    pause = _pause(earlier, later)
    return max(0.0, later.value - earlier.value) / pause if pause else 0.0


def _judge_first(samples: list[Sample]) -> Verdict | None:
    """With nothing before it, a total is taken as it comes, unless it is the 0 of a meter that is starting up."""
    match [sample.value for sample in samples]:
        case [0, second, third] if second > 10 * max(third - second, 1):
            return Verdict.REFUTED
        case [0] | [0, _] if samples[-1].value or len(samples) == 1:
            return None
    return Verdict.GOOD


class CounterGuard:
    def __init__(self, last_good: int | float | None = None) -> None:
        self._good = None if last_good is None else Sample(None, last_good)
        self._fastest = 0.0
        self._pause = 0.0  # between the last two good samples
        self.held: list[Sample] = []

    def offer(self, sample: Sample) -> Iterator[Ruling]:
        """Rulings on this sample and those held before it, oldest first."""
        self.held.append(sample)
        while self.held:
            good = self._good or self.held[0]
            verdict = self._judge(good, self.held[0], self.held[1:]) if self._good else _judge_first(self.held)
            if verdict is None:
                return
            first = self.held.pop(0)
            if verdict is not Verdict.REFUTED:
                # A reset or a leap says nothing of the rate; the reads that confirmed it do.
                steps = [(good, first)] if verdict is Verdict.GOOD else pairwise([first, *self.held])
                rate = min(_rate(*step) for step in steps)
                self._pause = min(_pause(good, first), 2 * self._pause or math.inf)
                self._good, self._fastest = first, max(self._fastest * _RATE_MEMORY, rate)
            yield Ruling(verdict, first, good.value)

    def _is_usual(self, good: Sample, sample: Sample) -> bool:
        step = sample.value - good.value
        if self._fastest and good.at is not None:
            # An outage earns no allowance: a meter that has just restarted is the likeliest to talk nonsense.
            return 0 <= step <= _TIMES_FASTEST_RATE * self._fastest * min(_pause(good, sample), 3 * self._pause)
        return 0 <= step <= _SHARE_WHILE_RATE_UNKNOWN * abs(good.value)

    def _judge(self, good: Sample, first: Sample, later: list[Sample]) -> Verdict | None:
        if self._is_usual(good, first):
            return Verdict.GOOD
        fell = first.value < good.value
        if fell:
            refuted = any(not first.value <= sample.value < good.value for sample in later)
        else:
            refuted = any(good.value <= sample.value < first.value for sample in later)
        if refuted or len(later) >= _MOST_HELD:
            return Verdict.REFUTED
        following = [sample for sample in later if sample.value >= first.value]
        stands_still = all(sample.value == first.value for sample in following)
        if len(following) < (_LATER_READS_IF_STILL if fell and stands_still else _LATER_READS):
            return None
        if fell:
            return Verdict.RESET
        # A pump that starts goes on at a like rate. Only a step far beyond what follows is news.
        step = first.value - good.value
        next_steps = [after.value - before.value for before, after in pairwise([first, *following])]
        is_large = step > 10 * max(min(next_steps), 1) and step > abs(good.value) / 100
        is_news = is_large and _rate(good, first) > _TIMES_FASTEST_RATE * self._fastest
        return Verdict.LEAP if is_news else Verdict.GOOD
