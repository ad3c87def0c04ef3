"""Every step of a total is accounted for, and a person can overrule each."""

import contextlib
import json
import sqlite3

import pytest

from meterd.history.file import files
from meterd.history.read.queries import Selection
from meterd.history.read.report import report_lines
from meterd.inputs.calendar import Calendar
from meterd.inputs.problems import ConfigError
from support.gateways import Gateway, total
from support.histories import DAY, HOUR, MIDNIGHT
from support.processes import meterd, sql

UINT32 = 'type = "uint32"'
POINT = {"meter": "m", "point": "p"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "readings.db"


def lines(gateway, by="day"):
    gateway.ledger.settle()
    with files.reading(gateway.path) as db:
        return list(report_lines(db, Selection(), by, Calendar()))


def day(number):
    return POINT | {"since_ms": MIDNIGHT + number * DAY, "until_ms": MIDNIGHT + (number + 1) * DAY, "timezone": "UTC"}


def hours(first, end):
    return POINT | {"since_ms": MIDNIGHT + round(first * HOUR), "until_ms": MIDNIGHT + round(end * HOUR)}


def test_swapped_words_that_rise_evenly_book_nothing_false(path):
    def swapped(value):
        return value >> 16 | (value & 0xFFFF) << 16

    true = [25_856_212 + 4500 * n for n in range(101)]
    with Gateway(path, total(UINT32, unit="L")) as gateway:
        assert gateway.feed(*true[:20], *map(swapped, true[20:80]), *true[80:]).sums() == (450_000, 0)
        assert gateway.values() == true[:20] + true[80:]


def test_the_meters_address_is_changed(path):
    with Gateway(path, total(UINT32)) as gateway:
        gateway.feed(*range(5000, 5004)).now += 3600
        gateway.reload(total(UINT32).replace("address = 1", "address = 9"))
        assert sum(gateway.feed(*range(5299, 5304)).sums()) == 303


def test_steps_that_were_not_use_are_listed_and_can_be_overruled(path):
    with Gateway(path, total(f'{UINT32}, max_rate = "10 kW"', interval=600)) as gateway:
        gateway.feed(*range(5000, 5144), *range(9000, 9144), *range(300, 444))
        assert [(line.consumption, line.doubtful, line.other) for line in lines(gateway)] == [
            (143, 0, 0),
            (143, 0, 3857),
            (143, 0, -8843),
        ]
    steps = json.loads(meterd("amend", "--db", path, "--json").stdout)["steps"]
    assert sorted((step["id"], step["amount"]) for step in steps) == [(1, 3857), (2, -8843)]
    assert "leapt from 5143 to 9000" in meterd("amend", "--db", path, "list", "m.p", "--since", "2026-01-02").stdout
    assert "--amount" in meterd("amend", "--db", path, "accept", 2, "--reason", "x", expect=2).stderr
    meterd("amend", "--db", path, "accept", 1, "--reason", "the limit was too low")
    meterd("amend", "--db", path, "accept", 2, "--amount", 12, "--reason", "from the old meter's display")
    report = meterd("report", "--db", path, "--by", "day", "--timezone", "UTC", "--format", "json").stdout
    assert [(line["consumption"], list(line.values())[-1]) for line in json.loads(report)] == [
        (143, 0),
        (4000, 0),
        (155, -8855),
    ]


@pytest.mark.parametrize("target", [["1", "2", "3"], ["1-3"], ["1,2-9"], ["m.p"]], ids=" ".join)
def test_several_doubts_are_settled_at_once(path, target):
    with Gateway(path, total(UINT32)) as gateway:
        for first in (1000, 9000, 70_000, 800_000):
            gateway.feed(*range(first, first + 10))
        assert gateway.sums() == (36, 798_973)
    assert "798973 kWh" in meterd("amend", "--db", path, "accept", *target, "--reason", "real").stdout
    with Gateway(path, total(UINT32)) as gateway:
        assert gateway.sums() == (799_009, 0)


@pytest.mark.parametrize(("damage", "amount"), [("used = 0", 1), ("used = 8", 7)])
def test_the_daily_check_finds_a_step_that_is_not_accounted_for(path, damage, amount):
    with Gateway(path, total(UINT32)) as gateway:
        gateway.is_sound = False
        gateway.feed(*range(1000, 1020)).ledger.commit()
        with contextlib.closing(sqlite3.connect(path)) as db, db:
            db.execute(f"UPDATE recent SET {damage} WHERE value = 1010")
        gateway.restart()
        gateway.ledger.settle()
        (doubt,) = gateway.ledger.history.mismatches
        assert (doubt.amount, len(gateway.ledger.noted("counter_mismatch"))) == (amount, 1)
        gateway.amend("dismiss" if doubt.is_counted else "accept", doubt=doubt.id)
        gateway.restart()
        assert (gateway.sums(), gateway.ledger.history.mismatches) == ((19, 0), [])


@pytest.fixture
def leapt(path):
    """An hour for each reading: 59 kWh are booked, and a leap of 500 000 at hour 30 is in doubt."""
    with Gateway(path, total(UINT32, interval=3600)) as gateway:
        gateway.feed(*range(1000, 1030), *range(501_029, 501_060))
        assert gateway.sums() == (59, 500_000)
        yield gateway


def test_a_figure_stands_when_a_doubt_of_its_period_is_accepted(leapt):
    leapt.amend("correct", **day(1), to=559, by=None)
    assert "keeps the figure" in leapt.amend("accept", doubt=1)
    assert [(line.consumption, line.doubtful) for line in lines(leapt)] == [(23, 0), (559, 0), (13, 0)]


def test_a_withdrawal_across_a_doubt_leaves_it_in_doubt(leapt):
    leapt.amend("withdraw", **hours(28, 33))
    assert leapt.sums() == (59, 500_000)


def test_undoing_the_first_of_two_figures_leaves_the_second(leapt):
    leapt.amend("correct", **day(0), to=100, by=None)
    leapt.amend("correct", **day(0), to=120, by=None)
    leapt.amend("undo", amendment=1)
    assert lines(leapt)[0].consumption == 120
    leapt.amend("undo", amendment=2)
    assert lines(leapt)[0].consumption == 23


@pytest.mark.parametrize(("estimate", "in_all"), [(144, 369), (1000, 1081)])
def test_an_estimate_for_an_outage_is_not_counted_again_when_the_meter_returns(path, estimate, in_all):
    with Gateway(path, total(UINT32, interval=600)) as gateway:
        gateway.feed(*range(1000, 1073), *[None] * 287)
        gateway.amend("correct", **day(1), to=estimate, by=None)
        assert gateway.feed(*range(1360, 1370)).sums() == (in_all, 0)
        assert lines(gateway)[1].consumption == estimate
        assert len(gateway.ledger.noted("estimate_too_high")) == (estimate > 288)


def test_a_withdrawal_across_the_join_of_a_rename(path):
    with Gateway(path, total(UINT32, interval=3600)) as gateway:
        gateway.feed(*range(1000, 1010)).reload(total(UINT32, interval=3600, name="n"))
        gateway.feed(None, None, *range(1020, 1030)).rename("m", "n")
        gateway.amend("withdraw", **hours(8, 14) | {"meter": "n"})
        assert gateway.sums() == (29, 0)


def test_a_withdrawal_up_to_now_is_widened_before_the_next_reading(path):
    with Gateway(path, total(UINT32, interval=3600)) as gateway:
        gateway.feed(*range(1000, 1050))
        gateway.amend("withdraw", **hours(45, 50))
        gateway.amend("withdraw", **hours(40, 50))
        assert gateway.feed(*range(1050, 1060)).sums() == (59, 0)


def test_undoing_the_first_of_two_adjacent_withdrawals_leaves_no_negative_hour(leapt):
    leapt.amend("withdraw", **hours(5, 10))
    leapt.amend("withdraw", **hours(10, 15))
    leapt.amend("undo", amendment=1)
    assert leapt.sums() == (59, 500_000)
    assert leapt.sql("SELECT min(consumption), max(consumption) FROM hourly") == [(0, 6)]


def test_a_step_cannot_be_dismissed(path):
    with Gateway(path, total(UINT32)) as gateway:
        gateway.feed(*range(1000, 1010), *range(300, 310))
        with pytest.raises(ConfigError, match="only `accept`"):
            gateway.amend("dismiss", doubt=1)


def test_a_correction_before_the_first_reading_reaches_a_sqlite_sink(leapt):
    leapt.amend("correct", **day(-1), to=50, by=None)
    query = "SELECT day, consumption, doubtful FROM consumption_by_day"
    assert sql(leapt.copy(), query) == leapt.sql(query)
    assert leapt.sql(query)[0] == ("2025-12-31", 50, 0)
