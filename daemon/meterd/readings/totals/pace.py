"""What a total can do: how its register is built, and how fast it has been seen to count."""

from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

ZERO = Decimal(0)

# A step is usual up to this many times the largest seen from one read to the next, and is taken at once.
_USUAL_STRIDES = 3
# Once later reads confirm it, a step may be this many times a usual one ...
_BURST = 10
# ... or be what this many times the fastest rate would have counted in the time that passed.
_TIMES_FASTEST_RATE = 5
# Until a total has been seen to move, these shares of it stand in for a usual step and for a burst.
_USUAL_SHARE, _BURST_SHARE = Decimal("0.00001"), Decimal("0.01")
_FEWEST_DIGITS_THAT_WRAP = 4
# Some meters bring their register up to date only this often, however often it is read.
_SLOWEST_REFRESH = 900.0
# Where the unit says nothing of what a site can use, a step of this many counts is ordinary.
_ORDINARY_COUNTS = 100


class Sample(NamedTuple):
    """One read of a total. `at` is on the monotonic clock, so it is None for a read from before a restart."""

    value: Decimal
    wall: float  # seconds since 1970
    at: float | None = None

    def seconds_after(self, earlier: "Sample") -> float:
        if self.at is None or earlier.at is None:
            return max(0.0, self.wall - earlier.wall)
        return max(0.0, self.at - earlier.at)


class Pause(NamedTuple):
    """The seconds before a read. `since_change` is infinite if the total has not been seen to change."""

    since_read: float
    since_change: float
    is_outage: bool  # long enough for another meter to have been fitted

    @property
    def counting_time(self) -> float:
        """In which the step that this read shows can have been counted."""
        return min(self.since_change, self.since_read + _SLOWEST_REFRESH)


class Wrap(NamedTuple):
    """A way to read a fall as a wrap. It `is_likely` if the total stood close to the end of its range."""

    step: Decimal
    is_likely: bool
    is_at_nines: bool = False


@dataclass(frozen=True, slots=True)
class Dial:
    """A total's register, in the stored unit."""

    count: Decimal = Decimal("0.1")  # one step of its last digit; for a float, this is assumed
    zero: Decimal = ZERO  # what a register of zeros reads as
    bits: int = 0  # of a binary integer
    signed: bool = False
    interval: float = 0.0
    max_rate: Decimal | None = None  # for each second
    ordinary_rate: Decimal | None = None  # for each second: what an ordinary site's pump or supply can do

    def is_absurd(self, step: Decimal) -> bool:
        """At this much from one read to the next, the register would run over in minutes, as with swapped words."""
        return self.bits == 32 and step > 2**24 * self.count

    def is_blank(self, value: Decimal) -> bool:
        """Whether this is what a meter gives when it has no value to give: all zeros, or all ones."""
        counts = (value - self.zero) / self.count
        return counts == 0 or (self.bits > 0 and round(counts) == 2 ** (self.bits - self.signed) - 1)

    def wrap(self, before: Decimal, after: Decimal, stride: Decimal) -> Wrap | None:
        """The shortest way from `before` up through the end of the range to `after`."""
        high, low = before - self.zero, after - self.zero
        ways = []
        if self.bits:
            end = 2 ** (self.bits - self.signed) * self.count
            start = -end if low < 0 else ZERO
            ways.append(Wrap(end - high + low - start, end - high <= max(end / 10, stride)))
        digits = (high / self.count).adjusted() + 1
        end = 10 ** max(digits, _FEWEST_DIGITS_THAT_WRAP) * self.count
        if low >= 0 and end - high < end / 100:
            ways.append(Wrap(end - high + low, is_likely=True, is_at_nines=True))
        return min((way for way in ways if way.step > 0), default=None)


class Pace(NamedTuple):
    """The largest step from one read to the next, and the fastest rate for each second. Zero until it has moved."""

    stride: Decimal = ZERO
    rate: Decimal = ZERO

    @classmethod
    def of(cls, step: Decimal, seconds: float, dial: Dial) -> "Pace":
        # A meter that comes back online is polled twice in quick succession, which says nothing of its rate.
        return cls(step, step / Decimal(max(seconds, dial.interval, 0.01)))

    def joined(self, other: "Pace") -> "Pace":
        return Pace(max(self.stride, other.stride), max(self.rate, other.rate))

    def usual(self, total: Decimal, dial: Dial) -> Decimal:
        """The largest step that needs no confirming."""
        if self.stride:
            return _USUAL_STRIDES * self.stride
        return max(_USUAL_SHARE * abs(total - dial.zero), dial.count)

    def burst(self, total: Decimal, dial: Dial) -> Decimal:
        """The largest step that is believed however little time has passed."""
        return max(_BURST * self.usual(total, dial), ZERO if self.stride else _BURST_SHARE * abs(total - dial.zero))

    def over(self, seconds: float, dial: Dial) -> Decimal:
        """The most that can have been counted in this time."""
        rate = _TIMES_FASTEST_RATE * self.rate if dial.max_rate is None else dial.max_rate
        return rate * Decimal(seconds)

    def possible(self, total: Decimal, seconds: float, dial: Dial) -> Decimal:
        """The largest step that goes with what is known of this total."""
        at_once = self.burst(total, dial) if dial.max_rate is None else self.usual(total, dial)
        return max(at_once, self.over(seconds, dial))

    def believable(self, total: Decimal, pause: Pause, dial: Dial) -> Decimal:
        """The largest rise that is booked, once later reads have confirmed it."""
        seconds = pause.counting_time + dial.interval  # its last change may have been seen a poll late
        if dial.max_rate is not None:
            return self.possible(total, seconds, dial) + dial.count
        known = self.possible(total, pause.since_read, dial)
        if pause.is_outage:
            return known
        # It has answered throughout, so it is the same meter, and its register is right unless that cannot be.
        ordinary = dial.ordinary_rate * Decimal(seconds) if dial.ordinary_rate else _ORDINARY_COUNTS * dial.count
        return max(known, ordinary)
