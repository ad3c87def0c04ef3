"""Changes to the past that a person asks for. Each is one transaction, and each can be undone.

Arguments are JSON, as they cross the control socket. A mistake in them is a ConfigError, and changes nothing.
"""

import json
import sqlite3
from collections.abc import Sequence
from typing import Any, NamedTuple

from meterd.config.formula import Reference
from meterd.history.amend import ledger, withdrawal
from meterd.history.amend.withdrawal import Stretch
from meterd.history.file.database import Database, ask
from meterd.history.format.records import Doubt, amount_in
from meterd.history.read.queries import Selection
from meterd.history.read.summaries import Summary, summaries
from meterd.inputs.calendar import HOUR_MS, Calendar, Period
from meterd.inputs.problems import ConfigError
from meterd.model import Reading

_WITHIN = "meter = :meter AND point = :point AND ts_ms >= :since AND ts_ms < :until"


class Done(NamedTuple):
    """What an amendment did, in words."""

    detail: str
    meter: str = ""
    point: str = ""
    scope: dict[str, Any] | None = None


class Amending:
    """One amendment, within its transaction. Its methods are the actions."""

    def __init__(self, db: Database, number: int) -> None:
        self._db, self._number = db, number

    async def accept(self, doubt: int, amount: float | None = None) -> Done:
        found = await self._open_doubt(doubt)
        if amount is not None and not 0 <= amount <= found.amount:
            raise ConfigError(f"--amount must be from 0 to the doubtful {amount_in(found.amount, found.unit)}")
        real = found.amount if amount is None else amount
        await self._settle(found, real)
        return Done(f"accepted {amount_in(real, found.unit)} of doubt {doubt} as used", found.meter, found.point)

    async def dismiss(self, doubt: int) -> Done:
        found = await self._open_doubt(doubt)
        await self._settle(found, 0.0)
        return Done(
            f"dismissed doubt {doubt}: {amount_in(found.amount, found.unit)} was not used", found.meter, found.point
        )

    async def _settle(self, doubt: Doubt, real: float) -> None:
        if doubt.is_counted and real < doubt.amount:
            await self._check_no_correction_rests_on((doubt.meter, doubt.point), Stretch(doubt.ts_ms, doubt.ts_ms))
        await ledger.settle(self._db, self._number, doubt, real)

    async def _check_no_correction_rests_on(self, point: Reference, stretch: Stretch, *, after: int = 0) -> None:
        """A correction that has taken something off an hour would leave it negative, if what it took from went too."""
        sql = """SELECT max(amendment) FROM corrections
                 WHERE meter = ? AND point = ? AND ts_ms > ? AND ts_ms < ? AND amount < 0
                     AND amendment IN (SELECT id FROM amendments WHERE action = 'correct' AND id > ?)"""
        its_hours = (stretch.since_ms - HOUR_MS, stretch.until_ms + HOUR_MS)
        if correction := await self._db.value(sql, (*point, *its_hours, after)):
            raise ConfigError(f"amendment {correction} has corrected that period since; undo that first")

    async def _open_doubt(self, number: int) -> Doubt:
        if found := await ledger.open_doubts(self._db, "id = :id", {"id": number}):
            return found[0]
        if settled_by := await self._db.value("SELECT settled_by FROM doubts WHERE id = ?", (number,)):
            raise ConfigError(f"doubt {number} was settled by amendment {settled_by}; undo that first")
        raise ConfigError(f"there is no doubt {number}; `meterd amend` lists them")

    async def _unit_of_total(self, meter: str, point: str) -> str:
        sql = """SELECT unit FROM series WHERE meter = ? AND point = ? AND counter
                 ORDER BY id IN (SELECT series FROM newest) DESC"""
        if (unit := await self._db.value(sql, (meter, point))) is None:
            raise ConfigError(f"{meter}.{point} is not a total, so it has no consumption to correct")
        return str(unit)

    async def correct(
        self, meter: str, point: str, since_ms: int, until_ms: int, timezone: str, to: float | None, by: float | None
    ) -> Done:
        """The change is shared among the period's hours as their consumption is, so that none of them goes negative."""
        unit, selection = await self._unit_of_total(meter, point), Selection([meter], [point], since_ms, until_ms)
        hours = await ask(
            self._db.path, lambda db: list(summaries(db, selection, Period(HOUR_MS), Calendar.named(timezone)))
        )
        if len(units := sorted({hour.unit for hour in hours})) > 1:
            raise ConfigError(f"that period has readings in {' and '.join(units)}; correct a shorter one")
        if hours and (hours[0].ts_ms < since_ms or hours[-1].until_ms > until_ms):
            raise ConfigError("the period must begin and end on the site's whole hours")
        unit, was = units[0] if units else unit, sum(hour.used or 0 for hour in hours)
        wanted = was + (by or 0) if to is None else to
        if round(wanted, 6) < 0:
            raise ConfigError(f"that period has {amount_in(was, unit)}, and consumption cannot go below zero")
        shares = [(_within(hour), (hour.used or 0) / was) for hour in hours] if was > 0 else [(since_ms, 1.0)]
        amounts = [(ts_ms, share * (wanted - was)) for ts_ms, share in shares]
        await ledger.correct(self._db, self._number, (meter, point, unit), amounts)
        span = _span_in_words(since_ms, until_ms, timezone)
        return Done(
            f"corrected the consumption {span}: {amount_in(wanted, unit)}, not {amount_in(was, unit)}", meter, point
        )

    async def withdraw(
        self,
        meter: str,
        point: str,
        since_ms: int,
        until_ms: int,
        timezone: str = "UTC",
        formulas: Sequence[Reference] = (),
    ) -> Done:
        """`formulas` are the points that were worked out from this one. None of them may be a total."""
        stretch, span = Stretch(since_ms, until_ms), _span_in_words(since_ms, until_ms, timezone)
        db, names = self._db, {"meter": meter, "point": point, "since": since_ms, "until": until_ms}
        sql = f"""SELECT amendment FROM corrections
                  WHERE {_WITHIN} AND amendment IN (SELECT id FROM amendments WHERE action = 'correct')"""
        if correction := await db.value(sql, names):
            raise ConfigError(f"amendment {correction} corrected that period; undo it, withdraw, and correct it again")
        before, after = await ask(db.path, lambda reader: _neighbours(reader, names))
        hidden = await withdrawal.hide(db, self._number, [(meter, point)], stretch)
        if not hidden.readings:
            raise ConfigError(
                f"{meter}.{point} has no readings {span}. If you meant UTC, end the times with Z. "
                "If the readings have expired, use `meterd amend correct`"
            )
        corrected = await ledger.cancel_corrections(db, self._number, (meter, point), stretch)
        await db.rows(f"UPDATE doubts SET settled_by = {self._number} WHERE settled_by IS NULL AND {_WITHIN}", names)
        detail = f"withdrew {hidden.readings} readings {span}"
        derived = await withdrawal.hide(db, self._number, formulas, stretch) if formulas else withdrawal.Changed()
        if derived.readings:
            detail += f", and {derived.readings} of the formulas that used them"
        scope: dict[str, Any] = {
            "points": [(meter, point), *formulas],
            "since_ms": since_ms,
            "until_ms": until_ms,
            "readings": hidden.readings + derived.readings,
        }
        is_comparable = before and before.used is not None and (after is None or after.series == before.series)
        gap = ledger.Gap(
            self._number, float(before.value) if before and is_comparable else None, hidden.used + corrected
        )
        if after and after.used is not None:
            step = await ledger.bridge(db, gap, Reading(after.ts_ms, meter, point, after.value, after.unit), after.used)
            detail += f"; {amount_in(step, after.unit)} is booked across them"
            scope["doubt_ms"] = after.ts_ms
        elif is_comparable:
            scope["gap"] = gap[1:]
        return Done(detail, meter, point, scope)

    async def undo(self, amendment: int) -> Done:
        db = self._db
        rows = await db.rows("SELECT action, detail, scope, undone_by FROM amendments WHERE id = ?", (amendment,))
        if not rows or amendment == self._number:
            raise ConfigError(f"there is no amendment {amendment}; `meterd amend` lists them")
        ((action, detail, scope, undone_by),) = rows
        if undone_by:
            raise ConfigError(f"amendment {amendment} was undone already, by amendment {undone_by}")
        if action in ("rename", "undo"):
            cure = "rename it back" if action == "rename" else "make the first amendment again"
            raise ConfigError(f"amendment {amendment} cannot be undone; {cure}")
        added = """SELECT meter, point, min(ts_ms), max(ts_ms) FROM corrections
                   WHERE amendment = ? AND amount > 0 GROUP BY meter, point"""
        for meter, point, *times in await db.rows(added, (amendment,)):
            await self._check_no_correction_rests_on((meter, point), Stretch(*times), after=amendment)
        if action == "withdraw":
            scope = json.loads(scope)
            if (await show_again(db, amendment, scope)).readings < scope["readings"]:
                raise ConfigError(f"some readings of amendment {amendment} have expired; use `meterd amend correct`")
            # What the withdrawal left in doubt is counted again.
            await db.rows(
                """UPDATE doubts SET settled_by = ?
                   WHERE settled_by IS NULL AND NOT is_counted AND (meter, point) = (?, ?) AND ts_ms = ?""",
                (self._number, *scope["points"][0], scope.get("doubt_ms", scope["until_ms"])),
            )
        await db.rows("DELETE FROM corrections WHERE amendment = ?", (amendment,))
        await db.rows("UPDATE doubts SET settled_by = NULL WHERE settled_by = ?", (amendment,))
        await db.rows("UPDATE amendments SET undone_by = ? WHERE id = ?", (self._number, amendment))
        return Done(f"undid amendment {amendment} ({detail})", scope={"amendment": amendment})


async def show_again(db: Database, amendment: int, scope: dict[str, Any]) -> withdrawal.Changed:
    seqs = range(*scope["seqs"]) if "seqs" in scope else None
    return await withdrawal.show(db, amendment, scope["points"], Stretch(scope["since_ms"], scope["until_ms"], seqs))


def _span_in_words(since_ms: int, until_ms: int, timezone: str) -> str:
    """In the site's time, as that is how it was asked for."""
    calendar = Calendar.named(timezone)
    since, until = (calendar.local(ts_ms).isoformat(timespec="seconds") for ts_ms in (since_ms, until_ms))
    return f"from {since} to {until}"


def _within(hour: Summary) -> int:
    return hour.last_ms if hour.count else hour.ts_ms


class _Neighbour(NamedTuple):
    ts_ms: int
    meter: str
    point: str
    unit: str
    series: int
    value: Any
    used: float | None


def _neighbours(db: sqlite3.Connection, names: dict[str, Any]) -> tuple[_Neighbour | None, _Neighbour | None]:
    """The last good reading before the stretch, and the first after it."""
    of_the_point = "meter = :meter AND point = :point"

    def nearest(pick: str, side: str) -> _Neighbour | None:
        row = db.execute(
            f"""SELECT ts_ms, meter, point, unit, series, value FROM samples
                WHERE {of_the_point} AND ts_ms = (SELECT {pick}(ts_ms) FROM samples WHERE {of_the_point} AND {side})""",
            names,
        ).fetchone()
        if row is None:
            return None
        used = db.execute(
            f"""SELECT used FROM recent WHERE series = :series AND ts_ms = :ts_ms
                UNION ALL
                SELECT used FROM filed WHERE series = :series AND ts_ms = :ts_ms AND segment IN (
                    SELECT first_seq FROM segments
                    WHERE last_ms BETWEEN :ts_ms AND :ts_ms + {HOUR_MS} AND first_ms <= :ts_ms)""",
            {"ts_ms": row[0], "series": row[4]},
        ).fetchone()[0]
        return _Neighbour._make((*row, used))

    db.execute("BEGIN")
    return nearest("max", "ts_ms < :since"), nearest("min", "ts_ms >= :until")
