"""The trail of amendments, the doubtful amounts, and what the judge decided with each reading.

These functions run within the caller's transaction.
"""

import json
from collections.abc import Iterable
from typing import Any, NamedTuple

from meterd.config.formula import Reference
from meterd.history.amend import withdrawal
from meterd.history.amend.withdrawal import Stretch
from meterd.history.file.database import Database
from meterd.history.format.records import DOUBT_COLUMNS, Doubt
from meterd.model import Reading
from meterd.readings.totals.booking import BookedReading
from meterd.readings.totals.judge import MOST_TRACKS

_OF_THE_POINT = "meter = :meter AND point = :point"


async def begin(db: Database, ts_ms: int, action: str, reason: str, *, is_automatic: bool = False) -> int:
    """Numbers a new amendment. `finish` then says what it did."""
    sql = "INSERT INTO amendments VALUES (NULL, ?, ?, '', ?, ?, '{}', NULL) RETURNING id"
    return int(await db.value(sql, (ts_ms, action, reason, is_automatic)))


async def finish(db: Database, amendment: int, detail: str, /, **scope: Any) -> None:
    await db.rows("UPDATE amendments SET detail = ?, scope = ? WHERE id = ?", (detail, json.dumps(scope), amendment))


async def correct(db: Database, amendment: int, name: Iterable[str], amounts: Iterable[tuple[int, float]]) -> None:
    """`name` is the meter, point and unit; each amount comes with its time."""
    rows = [(amendment, ts_ms, *name, amount) for ts_ms, amount in amounts if amount]
    await db.many("INSERT INTO corrections VALUES (?, ?, ?, ?, ?, ?)", rows)


async def cancel_corrections(db: Database, amendment: int, point: Reference, stretch: Stretch) -> float:
    """What was corrected among withdrawn readings goes with them, or it would count twice. How much that was."""
    sql = "SELECT unit, ts_ms, amount FROM corrections WHERE meter = ? AND point = ? AND ts_ms >= ? AND ts_ms < ?"
    corrections = await db.rows(sql, (*point, stretch.since_ms, stretch.until_ms))
    for unit, ts_ms, amount in corrections:
        await correct(db, amendment, (*point, unit), [(ts_ms, -amount)])
    return float(sum(amount for *_, amount in corrections))


async def add_doubt(db: Database, doubt: Doubt, seq: int | None = None) -> int:
    """The doubt's own `id` is ignored, and the one that it gets is returned."""
    sql = "INSERT INTO doubts VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, NULL) RETURNING id"
    return int(await db.value(sql, (*doubt[1:], seq)))


async def open_doubts(db: Database, condition: str = "1", parameters: dict[str, Any] | None = None) -> list[Doubt]:
    sql = f"SELECT {DOUBT_COLUMNS} FROM doubts WHERE settled_by IS NULL AND {condition} ORDER BY id"
    return [Doubt(*row) for row in await db.rows(sql, parameters or {})]


async def settle(db: Database, amendment: int, doubt: Doubt, real: float) -> None:
    """`real` is how much of the doubtful amount was used."""
    await db.rows("UPDATE doubts SET settled_by = ? WHERE id = ?", (amendment, doubt.id))
    change = real - doubt.amount if doubt.is_counted else real
    await correct(db, amendment, (doubt.meter, doubt.point, doubt.unit), [(doubt.ts_ms, change)])


class Gap(NamedTuple):
    """Withdrawn readings of a total: the value before them, if any, and the consumption that went with them."""

    amendment: int
    before: float | None
    voided: float


async def bridge(db: Database, gap: Gap, after: Reading, used: float) -> float:
    """Books the step across the gap, but never more than had been booked. `used` came with the reading `after` it."""
    at_the_end, names = f"{_OF_THE_POINT} AND ts_ms = :ts_ms", after._asdict()
    used += await db.value(f"SELECT total(amount) FROM corrections WHERE {at_the_end}", names)
    step, name = 0.0, (after.meter, after.point, after.unit)
    if gap.before is not None and float(after.value) >= gap.before:
        step = min(float(after.value) - gap.before, gap.voided + used)
    elif gap.before is not None:
        step, detail = min(used, float(after.value)), "the total wrapped or was reset among withdrawn readings"
        if (unknown := round(gap.voided + used - step, 6)) > 0:
            await add_doubt(db, Doubt(0, after.ts_ms, *name, unknown, detail, False))
    await correct(db, gap.amendment, name, [(after.ts_ms, step - used)])
    for doubt in await open_doubts(db, f"{at_the_end} AND is_counted", names):
        await settle(db, gap.amendment, doubt, doubt.amount)
    return step


async def open_gaps(db: Database) -> dict[Reference, Gap]:
    """Those that reach up to the present, and wait for the total's next reading."""
    rows = await db.rows("SELECT id, scope FROM amendments WHERE action = 'withdraw' AND undone_by IS NULL")
    scopes = {number: json.loads(scope) for number, scope in rows}
    return {tuple(s["points"][0]): Gap(number, *s["gap"]) for number, s in scopes.items() if "gap" in s}


async def close_gap(db: Database, gap: Gap, after: Reading, used: float) -> None:
    await bridge(db, gap, after, used)
    await db.rows("UPDATE amendments SET scope = json_remove(scope, '$.gap') WHERE id = ?", (gap.amendment,))


async def enter(db: Database, reading: BookedReading, seq: int) -> None:
    """Records what came with a reading of a total, which has just been stored as `seq`."""
    booking, point = reading.booking, {"meter": reading.meter, "point": reading.point}
    if booking.withdraws is not None:
        await _withdraw_since(db, reading, seq, point | {"jump": booking.withdraws})
    if booking.accepts is not None:
        at_the_jump = f"{_OF_THE_POINT} AND seq = (SELECT seq FROM jumps WHERE {_OF_THE_POINT} AND jump = :jump)"
        for doubt in await open_doubts(db, at_the_jump, point | {"jump": booking.accepts}):
            amendment = await begin(
                db, reading.ts_ms, "accept", "later reads showed that it was real", is_automatic=True
            )
            await settle(db, amendment, doubt, doubt.amount)
            await finish(db, amendment, f"accepted doubt {doubt.id} of {doubt.meter}.{doubt.point}")
    if booking.jump is not None:
        await db.rows("REPLACE INTO jumps VALUES (?, ?, ?, ?, ?)", (*point.values(), booking.jump, seq, reading.ts_ms))
        await db.rows(
            f"""DELETE FROM jumps WHERE {_OF_THE_POINT} AND jump NOT IN (
                    SELECT jump FROM jumps WHERE {_OF_THE_POINT} ORDER BY seq DESC LIMIT {MOST_TRACKS})""",
            point,
        )
    if booking.doubtful:
        doubt = Doubt(
            0, reading.ts_ms, reading.meter, reading.point, reading.unit, booking.doubtful, booking.detail, False
        )
        await add_doubt(db, doubt, seq)
    if booking.memory:
        await db.rows("REPLACE INTO memories VALUES (?, ?, ?)", (*point.values(), booking.memory))


async def _withdraw_since(db: Database, reading: BookedReading, seq: int, jump: dict[str, Any]) -> None:
    found = await db.rows(f"SELECT seq, ts_ms FROM jumps WHERE {_OF_THE_POINT} AND jump = :jump", jump)
    if not found:  # those readings are in no file that we have
        return
    ((first_seq, since_ms),) = found
    points: list[Reference] = [(reading.meter, reading.point), *reading.booking.dependents]
    # A formula's good reading has the time of the total's, and may have been committed just before it.
    sql = "SELECT seq + 1 FROM recent WHERE seq < ? AND ts_ms <> ? ORDER BY seq DESC LIMIT 1"
    seq = await db.value(sql, (seq, reading.ts_ms)) or await db.value("SELECT min(seq) FROM recent")
    amendment = await begin(db, reading.ts_ms, "withdraw", reading.booking.detail, is_automatic=True)
    false = Stretch(since_ms, reading.ts_ms, range(first_seq, seq))
    hidden = [await withdrawal.hide(db, amendment, [point], false) for point in points]
    # A formula's total has counted only what its inputs booked, so that stands though its readings go.
    for point, changed in zip(points[1:], hidden[1:], strict=True):
        unit = await db.value("SELECT unit FROM latest WHERE meter = ? AND point = ?", tuple(point))
        await correct(db, amendment, (*point, unit or ""), [(reading.ts_ms, changed.used)])
    await cancel_corrections(db, amendment, points[0], false)
    stretch = jump | {"amendment": amendment, "first": first_seq}
    await db.rows(f"DELETE FROM jumps WHERE {_OF_THE_POINT} AND seq >= :first", stretch)
    await db.rows(
        f"UPDATE doubts SET settled_by = :amendment WHERE {_OF_THE_POINT} AND seq >= :first AND settled_by IS NULL",
        stretch,
    )
    await finish(
        db, amendment, f"withdrew {hidden[0].readings} readings of {reading.meter}.{reading.point}",
        points=points, since_ms=since_ms, until_ms=reading.ts_ms, seqs=[first_seq, seq],
        readings=sum(h.readings for h in hidden),
    )  # fmt: skip
