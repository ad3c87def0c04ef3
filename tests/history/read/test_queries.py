import csv
import io
import json
import os
import re
import subprocess

import pytest

from meterd.history.file import files
from meterd.history.read import charts, queries
from meterd.inputs.calendar import Calendar, Period
from support.histories import DAY, HOUR, MIDNIGHT, Ledger
from support.processes import METERD, meterd, sql
from support.sites import ROOT

HOSTILE = "=cmd|' /C calc'!A0"


@pytest.fixture(scope="module")
def db(tmp_path_factory):
    """A hundred days at 30 minutes, with an outage of six hours on the third."""
    path = tmp_path_factory.mktemp("queries") / "readings.db"
    with Ledger(path) as ledger:
        ledger.add(MIDNIGHT, HOSTILE, "name", "", meter="panel")
        for step in (step for step in range(4800) if not 100 < step < 112):
            ts_ms = MIDNIGHT + step * HOUR // 2
            ledger.add(ts_ms, 2 * step, "volume_total", "m3", True, "bore")
            ledger.add(ts_ms, step, "energy_import", "kWh", True, "mains")
            ledger.add(ts_ms, -7.5 if step == 500 else 10.0 + step % 2, meter="well")
        ledger.settle()
    return path


def query(db, *arguments, **options):
    return json.loads(meterd("query", "--db", db, "--format", "json", *arguments, **options).stdout)


def test_by_meter_point_and_dates(db):
    rows = query(db, "bore", "volume_total", "--since", "2026-01-02", "--until", "2026-01-02T01:00")
    assert rows[0] == {
        "time": "2026-01-02T00:00:00.000Z",
        "ts_ms": MIDNIGHT + DAY,
        "meter": "bore",
        "point": "volume_total",
        "value": 96,
        "unit": "m3",
    }
    assert len(rows) == 2
    assert query(db, "--point", "level", "--since", "1h") == []


def test_everything_comes_in_order_across_windows(db, monkeypatch):
    monkeypatch.setattr(queries, "_MOST_ROWS_AT_ONCE", 90)
    with files.reading(db) as connection:
        found = [reading[:4] for reading in queries.readings(connection, queries.Selection())]
    assert found == sql(db, "SELECT ts_ms, meter, point, value FROM readings ORDER BY 1, 2, 3")


@pytest.mark.parametrize(("every", "count", "used"), [("90min", 3, 6), ("2h", 4, 8), ("1d", 48, 96)])
def test_every(db, every, count, used):
    rows = query(db, "bore", "--every", every, "--since", "2026-02-01T00:10", "--until", "2026-02-03")
    assert rows[0]["time"] == "2026-02-01T00:00:00.000Z"
    assert rows[-1]["time"] < "2026-02-03"
    assert {(row["count"], row["consumption"], row["max"] - row["min"]) for row in rows} == {(count, used, used - 2)}


@pytest.mark.parametrize(
    ("zone", "day", "counts"), [("Europe/Berlin", "2026-03-28", [48, 46, 48]), ("Asia/Kolkata", "2026-03-28", [48] * 3)]
)
def test_local_days_follow_summer_time(db, zone, day, counts):
    arguments = ("well", "--local", "--every", "1d", "--since", day, "--until", "2026-03-31")
    rows = query(db, *arguments, env=os.environ | {"TZ": zone})
    assert [row["count"] for row in rows] == counts
    assert all("T00:00:00.000+0" in row["time"] for row in rows)


def test_csv_is_safe_in_a_spreadsheet_and_numbers_stay_numbers(db):
    rows = list(csv.DictReader(io.StringIO(meterd("query", "--db", db, "--format", "csv").stdout)))
    assert {"'" + HOSTILE, "-7.5"} <= {row["value"] for row in rows}


def test_the_table_and_a_closed_pipe(db):
    command = [*METERD, "query", "--db", db, "well"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as query:
        lines = [query.stdout.readline().split() for _ in range(2)]
        query.stdout.close()  # as `head -2` does, with more to come than the pipe holds
        assert (query.stderr.read(), query.wait()) == ("", 0)
    assert lines == [
        ["time", "meter", "point", "value", "unit"],
        ["2026-01-01T00:00:00.000Z", "well", "level", "10.0", "m"],
    ]


def test_mistakes(db, tmp_path):
    assert 'did you mean "bore"' in meterd("query", "--db", db, "bor", expect=2).stderr
    assert "not a time" in meterd("query", "--db", db, "--since", "01/02/2026", expect=2).stderr
    assert "no history" in meterd("query", "--db", tmp_path / "none.db", expect=1).stderr
    assert "exists already" in meterd("backup", "--db", db, db, expect=1).stderr
    assert "no folder" in meterd("backup", "--db", db, f"{tmp_path}/usb/", expect=2).stderr
    assert not list(tmp_path.iterdir())


def test_the_recipes_in_the_docs(db):
    text = (ROOT / "docs/history.md").read_text(encoding="utf-8")
    results = {title: sql(db, recipe) for recipe, title in re.findall(r"```sql\n(-- (.*)\n[^`]*)```", text)}
    assert results.pop("Water used per day")[:2] == [("2026-01-01", 94, "m3"), ("2026-01-02", 96, "m3")]
    assert results.pop("Energy per month")[1] == ("2026-02", 28 * 48, "kWh")
    assert results.pop("Lowest level per week")[:3] == [
        ("2025-12-29", 10, "m"),
        ("2026-01-05", -7.5, "m"),
        ("2026-01-12", 10, "m"),
    ]
    assert results.pop("Gaps of more than an hour") == [("2026-01-03T02:00:00.000Z", "2026-01-03T08:00:00.000Z", 360)]
    assert len(results.pop("One point for one day")) == 48
    assert not results


def test_charts_keep_peaks_and_gaps(db):
    with files.reading(db) as connection:
        whole = charts.series(connection, "well", "level", MIDNIGHT, MIDNIGHT + 100 * DAY, 20)
        assert min(row[1] for run in whole["runs"] for row in run) == -7.5
        assert sum(map(len, whole["runs"])) <= 21
        for days in (1, 7):  # from the readings, and from the hours
            runs = charts.series(connection, "well", "level", MIDNIGHT + 2 * DAY, MIDNIGHT + (2 + days) * DAY, 600)[
                "runs"
            ]
            assert len(runs) == 2
        days = charts.consumption(
            connection,
            "bore",
            "volume_total",
            MIDNIGHT + 9 * DAY,
            MIDNIGHT + 10 * DAY,
            Period(DAY),
            Calendar.named("Europe/Berlin"),
        )
        assert days["periods"][0] == (MIDNIGHT + 9 * DAY - HOUR, 96)
