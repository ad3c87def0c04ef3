"""The site's days and months, the report, and times as people type them."""

import csv
import json
import os
import time
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from meterd.history.file import files
from meterd.history.read.queries import Selection
from meterd.history.read.report import report_lines
from meterd.inputs.calendar import PERIODS, Calendar, Period
from meterd.inputs.problems import ConfigError
from meterd.inputs.times import parse_period, parse_span, parse_time
from support.histories import DAY, HOUR, MIDNIGHT, Ledger
from support.processes import meterd
from support.sites import bus, meter, site_of, write_config

APRIL_3 = MIDNIGHT + 92 * DAY  # Adelaide's summer time ends on the 5th
ADELAIDE = Calendar.named("Australia/Adelaide")
STEP = 300_000


def fill(ledger, days=5):
    for step in range(days * DAY // STEP):
        ledger.add(APRIL_3 + step * STEP, step, "volume_total", "m3", True, "bore")
    ledger.settle()


def at(text):
    return round(1000 * datetime.fromisoformat(text).timestamp())


@pytest.mark.parametrize("zone_is_set", ["at first", "later"])
@pytest.mark.parametrize(
    ("zone", "hours"),
    [("Australia/Adelaide", [24, 25, 24]), ("Asia/Kathmandu", [24] * 3), ("America/St_Johns", [24] * 3)],
)
def test_local_days_are_exact_also_after_the_readings_have_expired(tmp_path, zone, hours, zone_is_set):
    path, days = tmp_path / "readings.db", ["2026-04-04", "2026-04-05", "2026-04-06"]
    expected = [(day, 12 * length) for day, length in zip(days, hours, strict=True)]
    closings = [
        (round(1000 * datetime(2026, 4, day, tzinfo=ZoneInfo(zone)).timestamp()) - 1 - APRIL_3) // STEP
        for day in (5, 6, 7)
    ]

    def check_report():
        with files.reading(path) as db:
            lines = [line for line in report_lines(db, Selection(), "day", Calendar.named(zone)) if line.period in days]
        assert [(line.period, line.consumption) for line in lines] == expected
        assert [line.closing for line in lines] == closings
        assert {(line.closing - line.opening - line.consumption, line.coverage) for line in lines} == {(0, 100)}

    with Ledger(path, timezone=zone if zone_is_set == "at first" else "UTC") as ledger:
        fill(ledger)
        in_commit_order, hourly = ledger.drain(), ledger.sql("SELECT * FROM hourly ORDER BY ts_ms")
    check_report()
    with Ledger(path, timezone=zone) as ledger:
        ledger.settle()
        assert ledger.drain(limit=7) == in_commit_order
    with Ledger(path, timezone=zone, max_age=3600) as ledger:
        ledger.clock.now_ms = APRIL_3 + 9 * DAY
        ledger.settle()
        assert ledger.sql("SELECT count(*) < 50 FROM readings") == [(1,)]
        assert ledger.sql("SELECT * FROM hourly ORDER BY ts_ms") == hourly
        assert [
            row for row in ledger.sql("SELECT day, consumption FROM consumption_by_day") if row[0] in days
        ] == expected
    check_report()


@pytest.mark.parametrize("zone", ["America/Santiago", "America/Havana", "Australia/Lord_Howe", "Europe/Berlin"])
@pytest.mark.parametrize("every", ["45min", "1h", "2h", "1d", "1w", "1month"])
def test_periods_follow_each_other_through_a_year_of_summer_time(zone, every):
    calendar, period = Calendar.named(zone), parse_period(every)
    start = calendar.start(MIDNIGHT, period)
    while start < MIDNIGHT + 366 * DAY:
        end = calendar.end(start, period)
        assert start < end <= start + (period.ms or 31 * DAY) + HOUR
        if not 0 < period.ms < DAY:
            assert calendar.start(end - 1, period) == start
            assert calendar.local(end).date() > calendar.local(end - 1).date()
        start = end


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    """A day without readings, and then a morning without."""
    folder = tmp_path_factory.mktemp("report")
    with Ledger(folder / "readings.db", timezone="Australia/Adelaide") as ledger:
        for step in range(6 * 288):
            if (
                not at("2026-03-30T00:00+10:30")
                <= (ts_ms := APRIL_3 - 6 * DAY + step * STEP)
                < at("2026-03-31T06:30+10:30")
            ):
                ledger.add(ts_ms, 1000 + step, "volume_total", "m3", True, "=bore")
                ledger.add(ts_ms, 2.5)
        ledger.settle()
    return write_config(folder, 'timezone = "australia/adelaide"\n' + bus() + meter("m", 1))


def test_the_report_by_day_shows_outages(config):
    text = meterd("report", "--config", config, "--by", "day", "--until", "2026-04-01", "--format", "csv").stdout
    assert [list(row.values())[:9] for row in csv.DictReader(text.splitlines())] == [
        ["2026-03-28", "'=bore", "volume_total", "m3", "1000", "1161", "161.0", "0.0", "56.0"],
        ["2026-03-29", "'=bore", "volume_total", "m3", "1161", "1449", "288.0", "0.0", "100.0"],
        ["2026-03-30", "'=bore", "volume_total", "m3", "1449", "1449", "0.0", "0.0", "0.0"],
        ["2026-03-31", "'=bore", "volume_total", "m3", "1449", "2025", "576.0", "0.0", "72.0"],
    ]


def test_months_are_the_sites_in_the_report_and_in_query(config):
    env = os.environ | {"TZ": "America/Denver"}
    for source in (("--config", config), ("--db", config.parent / "readings.db")):
        (april,) = json.loads(meterd("report", *source, "--since", "2026-04", "--format", "json", env=env).stdout)
        assert (april["period"], april["opening"], april["consumption"]) == ("2026-04", 2025, 702)
    rows = json.loads(
        meterd("query", "-c", config, "=bore.volume_total", "--every", "1month", "--format", "json").stdout
    )
    assert [(row["time"], row["consumption"]) for row in rows] == [
        ("2026-03-01T00:00:00.000+10:30", 1025),
        ("2026-04-01T00:00:00.000+10:30", 702),
    ]
    assert meterd("report", "-c", config, "--by", "week").stdout.splitlines()[2].startswith("2026-03-30 ")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2026-12", "2026-12-01T00:00+10:30"),
        ("2026", "2026-01-01T00:00+10:30"),
        ("20260601", "2026-06-01T00:00+09:30"),
        ("2026-06-01T08:00Z", "2026-06-01T08:00Z"),
        ("Today", "2026-04-05T00:00+10:30"),
        ("yesterday", "2026-04-04T00:00+10:30"),
        ("3months", "2026-01-05T12:00+10:30"),
        ("1y", "2025-04-05T12:00+10:30"),
        ("3m", "2026-04-05T11:57+09:30"),
        ("1767225600000", "2026-01-01T00:00Z"),
    ],
)
def test_times(monkeypatch, text, expected):
    monkeypatch.setattr(time, "time", lambda: at("2026-04-05T12:00+09:30") / 1000)
    assert parse_time(text, ADELAIDE) == at(expected)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("3M", "3min or 3month"),
        ("202612010000", "2026-12-01T00:00:00 or 1976-06-03"),
        ("01/02/2026", "2026-02-01 or 2026-01-02"),
        ("2026-04-05T02:30", r"02:30\+10:30 or .*02:30\+09:30"),
        ("1701011200", "13 digits"),
        ("2026-13", "not a time"),
    ],
)
def test_ambiguous_times_are_refused_with_both_readings(text, words):
    with pytest.raises(ValueError, match=words):
        parse_time(text, ADELAIDE)


def test_periods():
    assert [parse_period(text) for text in ("1month", "1y", "15m", "day", "90")] == [
        *(PERIODS["month"], PERIODS["year"], Period(900_000), PERIODS["day"], Period(90_000))
    ]
    assert parse_span("2026-04-05", ADELAIDE) == (at("2026-04-05T00:00+10:30"), at("2026-04-06T00:00+09:30"))
    for text, words in (("1M", "1min or 1month"), ("1.5y", "whole number"), ("10ms", "a second or more")):
        with pytest.raises(ValueError, match=words):
            parse_period(text)


@pytest.mark.parametrize(
    ("max_age", "kept", "warning"),
    [
        ("3650", "kept until the disk", '"3650s" or "3650d"'),
        ('"60M"', "kept until the disk", '"60min" or "60months"'),
        ('"60months"', "kept for 5 years, or until", ""),
        ("7776000", "kept for 90 days", ""),
    ],
)
def test_check_says_what_will_be_kept(tmp_path, max_age, kept, warning):
    done = meterd(
        "check", "--config", write_config(tmp_path, f"[history]\nmax_age = {max_age}\n" + bus() + meter("m", 1))
    )
    assert kept in done.stdout
    assert warning in done.stderr if warning else not done.stderr


@pytest.mark.parametrize(
    ("zone", "words"), [("Adelaide", '"Australia/Adelaide"'), ("+09:30", "timedatectl"), ("../x", "not a")]
)
def test_a_wrong_time_zone_is_explained(zone, words):
    with pytest.raises(ConfigError, match=f"timezone: .*{words}"):
        site_of(f'timezone = "{zone}"\n' + bus() + meter("m", 1))
