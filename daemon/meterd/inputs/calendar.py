"""The site's days, weeks, months and years, as moments in milliseconds since 1970."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

from meterd.model import Fault, to_datetime

HOUR_MS = 3_600_000
DAY_MS = 24 * HOUR_MS
WEEK_MS = 7 * DAY_MS
END_OF_TIME_MS = 200_000_000_000_000
_FIRST_MONDAY_MS = 4 * DAY_MS
_YEAR_2100_MS = 4_102_444_800_000


class Period(NamedTuple):
    """So many milliseconds on the wall clock, or else so many calendar months."""

    ms: int = 0
    months: int = 0


PERIODS = {"day": Period(DAY_MS), "week": Period(WEEK_MS), "month": Period(months=1), "year": Period(months=12)}


def add_months(wall: datetime, months: int) -> datetime:
    """A day that the month lacks becomes its last."""
    year, month = divmod(12 * wall.year + wall.month - 1 + months, 12)
    first = wall.replace(year=year, month=month + 1, day=1)
    days = ((first + timedelta(days=31)).replace(day=1) - first).days
    return first.replace(day=min(wall.day, days))


class Calendar(NamedTuple):
    """A `zone` of None is the system's."""

    zone: tzinfo | None = UTC

    @classmethod
    def named(cls, timezone: str | None) -> "Calendar":
        try:
            return cls(ZoneInfo(timezone) if timezone else None)
        except (KeyError, ValueError):
            raise Fault(f'this system does not know the time zone "{timezone}"; install the package tzdata') from None

    def local(self, ts_ms: int) -> datetime:
        return to_datetime(ts_ms).astimezone(self.zone)

    def offset_ms(self, ts_ms: int) -> int:
        return round((self.local(ts_ms).utcoffset() or timedelta()) / timedelta(milliseconds=1))

    def moment(self, wall: datetime) -> int:
        """When the wall clock shows this: the first time if it does so twice, unless `wall.fold` is set."""
        return round(1000 * wall.replace(tzinfo=self.zone).timestamp())

    def start(self, ts_ms: int, period: Period) -> int:
        """Periods count from midnight, weeks from Monday, and months from January."""
        return self._edge(ts_ms, period, later=0)

    def end(self, start_ms: int, period: Period) -> int:
        # Summer time can skip the wall clock's next edge, or bring it round twice.
        return next(edge for later in (1, 2, 3) if (edge := self._edge(start_ms, period, later)) > start_ms)

    def _edge(self, ts_ms: int, period: Period, later: int) -> int:
        if period.months:
            local = self.local(ts_ms)
            first = local.replace(day=1, hour=0, minute=0, second=0, microsecond=0, fold=0)
            return self.moment(
                add_months(first, later * period.months - (12 * local.year + local.month - 1) % period.months)
            )
        origin, offset = _FIRST_MONDAY_MS if period.ms % WEEK_MS == 0 else 0, self.offset_ms(ts_ms)
        on_the_wall = ((ts_ms + offset - origin) // period.ms + later) * period.ms + origin
        if period.ms <= HOUR_MS:  # the hour that comes twice makes periods of its own
            return on_the_wall - offset
        return self.moment(to_datetime(on_the_wall))

    def offsets(self) -> Iterator[tuple[int, int]]:
        """Each moment from 1970 to 2100 at which the offset from UTC changes, with the new offset."""
        offset = self.offset_ms(0)
        yield 0, offset
        for week in range(0, _YEAR_2100_MS, WEEK_MS):
            before, after = week, week + WEEK_MS
            if self.offset_ms(after) == offset:
                continue
            while after - before > 1000:
                middle = (before + after) // 2000 * 1000
                before, after = (middle, after) if self.offset_ms(middle) == offset else (before, middle)
            offset = self.offset_ms(after)
            yield after, offset
