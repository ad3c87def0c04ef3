"""meterd amend and meterd rename, and the way back from each."""

import json

import pytest

from meterd.history.file import files
from meterd.history.read.queries import Selection
from meterd.history.read.report import report_lines
from meterd.inputs.calendar import Calendar
from meterd.inputs.problems import ConfigError
from support.gateways import Gateway, total
from support.histories import DAY, HOUR, MIDNIGHT
from support.processes import Bench, meterd, sql, wait_for
from support.sites import meter, write_config

POINT = {"meter": "m", "point": "p"}


@pytest.fixture
def gateway(tmp_path):
    """Two days at 10 minutes and 10 kWh a reading."""
    with Gateway(tmp_path / "readings.db", total(interval=600)) as gateway:
        yield gateway.feed(*range(1000, 3890, 10))


def figures(gateway):
    gateway.ledger.settle()
    return [
        sorted(gateway.sql(f"SELECT * FROM {view}")) for view in ("readings", "latest", "hourly", "consumption_by_day")
    ]


@pytest.mark.parametrize(
    ("action", "details", "used"), [("accept", {}, 90_000), ("accept", {"amount": 7}, 7), ("dismiss", {}, 0)]
)
def test_a_doubt_is_settled_and_reopened(gateway, action, details, used):
    before = figures(gateway.feed(93_880, 93_890, 93_900))
    assert gateway.sums() == (2900, 90_000)
    gateway.amend(action, doubt=1, **details)
    assert (gateway.sums("15min"), gateway.state().running_total) == ((2900 + used, 0), 3900 + used)
    gateway.restart()
    assert gateway.state().running_total == 3900 + used
    with pytest.raises(ConfigError, match="settled by amendment 1"):
        gateway.amend("dismiss", doubt=1)
    gateway.amend("undo", amendment=1)
    assert figures(gateway) == before
    assert [detail[:11] for (detail,) in gateway.sql("SELECT detail FROM events WHERE kind = 'amended'")] == [
        "Amendment 1",
        "Amendment 2",
    ]


def test_a_correction_is_spread_over_its_period(gateway):
    before = figures(gateway)
    day = POINT | {"since_ms": MIDNIGHT + DAY, "until_ms": MIDNIGHT + 2 * DAY, "timezone": "UTC"}
    gateway.amend("correct", **day, to=720, by=None)
    assert gateway.sql("SELECT consumption FROM daily ORDER BY ts_ms") == [(1430,), (720,), (10,)]
    assert gateway.sql("SELECT DISTINCT consumption, count FROM hourly WHERE date(time) = '2026-01-02'") == [(30, 6)]
    assert gateway.sums("7min") == (2160, 0)
    with pytest.raises(ConfigError, match="below zero"):
        gateway.amend("correct", **day, to=None, by=-721)
    gateway.amend("undo", amendment=1)
    assert figures(gateway) == before


def test_a_period_without_readings_can_be_given_consumption(gateway):
    gateway.amend("correct", **POINT, since_ms=MIDNIGHT - DAY, until_ms=MIDNIGHT, timezone="UTC", to=50, by=None)
    assert gateway.sums() == (2930, 0)
    assert gateway.sql("SELECT count, mean, consumption FROM daily ORDER BY ts_ms LIMIT 1") == [(0, None, 50)]
    with files.reading(gateway.path) as db:
        months = [(line.opening, line.closing) for line in report_lines(db, Selection(), "month", Calendar())]
    assert months == [(None, None), (1000, 3880)]


def test_no_undo_takes_away_what_a_later_correction_took_from(gateway):
    before = figures(gateway)
    day = POINT | {"since_ms": MIDNIGHT + DAY, "until_ms": MIDNIGHT + 2 * DAY, "timezone": "UTC"}
    gateway.amend("correct", **day, to=14_400, by=None)
    gateway.amend("correct", **day | {"until_ms": MIDNIGHT + DAY + HOUR}, to=None, by=-500)
    with pytest.raises(ConfigError, match="amendment 2 has corrected that period since"):
        gateway.amend("undo", amendment=1)
    gateway.amend("undo", amendment=2)
    gateway.amend("undo", amendment=1)
    assert figures(gateway) == before


def test_a_withdrawal_takes_the_formulas_that_used_the_readings_and_speaks_in_the_sites_time(tmp_path):
    text = 'timezone = "Australia/Adelaide"\n' + total(interval=600, extra='point.cost.formula = "p / 4"')
    with Gateway(tmp_path / "readings.db", text) as gateway:
        before = figures(gateway.feed(*range(1000, 1120, 10)))
    config = write_config(tmp_path, text)
    stretch = ("--since", "2026-01-01T11:00", "--until", "2026-01-01T11:30", "--reason", "a test")
    said = meterd("amend", "-c", config, "withdraw", "m.p", *stretch).stdout
    assert (
        "3 readings of m.p from 2026-01-01T11:00:00+10:30 to 2026-01-01T11:30:00+10:30, and 3 of the formulas" in said
    )
    assert sql(gateway.path, "SELECT count(*) FROM readings WHERE value IN (1040, 260)") == [(0,)]
    with gateway:
        gateway.amend("undo", amendment=1)
        assert figures(gateway)[:3] == before[:3]


@pytest.mark.parametrize(
    ("since", "until", "left", "used"), [(5.25, 30, 141, 2880), (0, 2, 277, 2760), (47.5, 99, 285, 2840), (0, 99, 0, 0)]
)
def test_withdrawn_readings_leave_every_view_and_come_back(gateway, since, until, left, used):
    before, sent = figures(gateway), gateway.ledger.drain()
    gateway.amend("withdraw", **POINT, since_ms=MIDNIGHT + int(since * HOUR), until_ms=MIDNIGHT + int(until * HOUR))
    assert len(gateway.values()) == len(gateway.ledger.drain(limit=5)) == left
    assert gateway.sql("SELECT total(count), total(consumption) FROM daily") == [(left, used)]
    assert gateway.sql("SELECT value FROM latest") == [(value,) for value in gateway.values()[-1:]]
    assert gateway.sums("25min") == (used, 0)
    gateway.amend("undo", amendment=1)
    assert (figures(gateway), gateway.ledger.drain()) == (before, sent)


@pytest.mark.parametrize("restart", [False, True])
def test_withdrawing_up_to_now_loses_no_real_use(gateway, restart):
    gateway.amend("withdraw", **POINT, since_ms=MIDNIGHT + 40 * HOUR, until_ms=MIDNIGHT + 99 * HOUR)
    if restart:
        gateway.restart()
    assert gateway.feed(3890, 3900, 3910).sums() == (2910, 0)


def test_what_was_used_among_withdrawn_readings_that_wrap_is_doubtful(gateway):
    gateway.feed(*range(3890, 10_000, 10), *range(0, 100, 10))
    wrapped_ms = gateway.stamp(gateway.now - 10 * 600)
    gateway.amend("withdraw", **POINT, since_ms=wrapped_ms - HOUR, until_ms=wrapped_ms + HOUR)
    assert gateway.sums() == (9090 - 120, 120)
    gateway.amend("undo", amendment=1)
    assert gateway.sums() == (9090, 0)


def test_a_correction_and_a_withdrawal_never_take_the_same_amount_off_twice(gateway):
    day = POINT | {"since_ms": MIDNIGHT + 2 * DAY, "until_ms": MIDNIGHT + 3 * DAY}
    gateway.feed(*[3880] * 5, *range(90_000, 90_100, 10)).amend("correct", **day, timezone="UTC", to=None, by=-90)
    with pytest.raises(ConfigError, match="amendment 1 corrected that period"):
        gateway.amend("withdraw", **day)
    assert gateway.feed(*[3880] * 7).sums()[0] == pytest.approx(2880, abs=10)


@pytest.mark.parametrize("order", ["config first", "config first, with a restart", "history first"])
def test_a_rename_carries_the_history_and_loses_no_consumption(gateway, order):
    if order == "history first":
        assert "in the config too" in gateway.rename("m", "mains")
        assert gateway.sql("SELECT DISTINCT meter FROM readings") == [("mains",)]
    gateway.feed(3890, 3900).reload(total(interval=600, name="mains"))
    if "restart" in order:
        gateway.restart()
    gateway.feed(*range(3910, 4010, 10))
    if order != "history first":
        gateway.rename("m", "mains")
    assert gateway.feed(4010).sums("20min") == (3010, 0)
    assert gateway.sql("SELECT meter, count(*) FROM readings GROUP BY 1") == [("mains", 302)]
    assert gateway.sql("SELECT meter, value FROM latest") == [("mains", 4010)]
    gateway.restart()
    assert gateway.feed(4020).sums() == (3020, 0)


def test_a_point_is_renamed_and_renamed_back(gateway):
    before = figures(gateway)
    gateway.rename("m.p", "m.energy")
    assert (gateway.sums(), gateway.sums(point="energy")) == ((0, 0), (2880, 0))
    gateway.rename("m.energy", "m.p")
    assert figures(gateway) == before
    gateway.reload(total(interval=600))
    assert gateway.feed(3890).sums() == (2890, 0)


def test_a_meter_can_take_the_name_of_an_unlike_one_that_it_replaced(gateway):
    gateway.ledger.add(gateway.stamp(gateway.now), 5, "level", meter="other")
    gateway.rename("m", "other")
    assert gateway.sql("SELECT meter, point FROM latest ORDER BY point") == [("other", "level"), ("other", "p")]


@pytest.mark.parametrize("point", ["p", "level"])
def test_two_meters_that_ran_side_by_side_are_not_joined(gateway, point):
    gateway.ledger.add(gateway.stamp(gateway.now - 1), 5, point, meter="other")
    gateway.feed(3890).ledger.add(gateway.stamp(gateway.now), 5, point, meter="other")
    with pytest.raises(ConfigError, match="both being read"):
        gateway.rename("m", "other")
    assert not gateway.sql("SELECT * FROM amendments")


@pytest.mark.slow
def test_amend_and_rename_while_the_daemon_runs_reach_the_sqlite_sink_too(stack, tmp_path):
    dial = {"value": 1000, "step": 1}

    def values(meter, point):
        dial["value"] += dial["step"]
        return dial["value"]

    def site(name):
        text = meter(name, 1, interval="20ms", type="uint32").replace('" }', '", counter = true }')
        return f'{text}[sink.copy]\ntype = "sqlite"\npath = "copy.db"'

    bench = Bench(stack, tmp_path, site("m"), values=values)
    daemon = bench.started()
    daemon.wait_for_more(10)
    dial["value"] += 1_000_000
    (doubt,) = wait_for(lambda: daemon.status()["doubts"])
    assert "1000001" in bench.run("amend").stdout
    assert "--reason is needed" in bench.run("amend", "accept", doubt["id"], expect=2).stderr
    assert "no doubt 7" in bench.run("amend", "accept", 7, "--reason", "x", expect=2).stderr
    bench.run("amend", "accept", doubt["id"], "--amount", 500, "--reason", "it's real; --")
    ((second,),) = daemon.rows("SELECT ts_ms FROM readings WHERE value = 1002")
    bench.run("amend", "withdraw", "m.r0", "--since", second, "--until", second + 1, "--reason", "a test")
    bench.run("rename", "m", "mains")
    write_config(tmp_path, bench.head + site("mains"))
    daemon.reload()
    daemon.wait_for_event("reloaded")
    daemon.wait_for_more(5)
    daemon.stop()
    (line,) = json.loads(bench.run("report", "--by", "year", "--format", "json").stdout)
    assert (line["meter"], line["consumption"]) == ("mains", line["closing"] - 1001 - 1_000_001 + 500)
    assert "Reason: it's real; --" in daemon.rows("SELECT detail FROM events WHERE kind = 'amended'")[0][0]
    for query in ("SELECT * FROM readings ORDER BY ts_ms", "SELECT * FROM consumption_by_day"):
        assert sql(tmp_path / "copy.db", query) == daemon.rows(query)
