"""A sum or difference of totals is its parts' bookings, doubts and corrections."""

import pytest

from support.gateways import Gateway
from support.histories import DAY, MIDNIGHT
from support.processes import meterd, sql
from support.sites import bus

BY_DAY = "SELECT round(total(consumption), 6), total(doubtful) FROM consumption_by_day WHERE point = 'p'"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "readings.db"


def site(formula, second_scale=0.001):
    part = 'table = "input", type = "uint32", counter = true, unit = "m3"'
    return f"""{bus()}
[meter.m]
address = 1
interval = 600
point.a = {{ register = 0, {part} }}
point.b = {{ register = 2, scale = {second_scale}, {part} }}
point.p = {{ formula = "{formula}", counter = true, unit = "m3" }}
"""


def assert_booked(gateway, used, doubtful=0):
    for every in ("7min", "1h", "1d", "1month"):
        assert gateway.sums(every) == (used, doubtful), every
    for path in (gateway.path, gateway.copy()):
        assert sql(path, BY_DAY) == [(used, doubtful)]
        for view in ("hourly", "daily"):
            assert sql(path, f"SELECT round(total(consumption), 6) FROM {view} WHERE point = 'p'") == [(used,)]


def test_a_bore_in_whole_cubic_metres_and_a_house_in_litres(path):
    with Gateway(path, site("a + b")) as gateway:
        gateway.feed(*((800 + n // 10, round(30 + n / 1000, 3)) for n in range(60)))
        assert_booked(gateway, 5.059)
        assert gateway.state().running_total == 835.059


@pytest.mark.parametrize(("formula", "used"), [("a - b", 5.8), ("b - a", -5.8), ("(a + 2 * b) / 4", 3.85)])
def test_differences_and_factors(path, formula, used):
    with Gateway(path, site(formula)) as gateway:
        assert_booked(gateway.feed(*((800 + n // 10, round(30 + min(n, 80) * 0.04, 3)) for n in range(100))), used)
        assert gateway.state().running_total == round(gateway.values()[0] + used, 6)


def test_a_sum_follows_what_is_decided_about_a_part(path):
    with Gateway(path, site("a + b", 1)) as gateway:
        gateway.feed(*((800 + n, 30 + n + 9000 * (n >= 10)) for n in range(21)))
        assert_booked(gateway, 39, 9001)
        gateway.amend("accept", doubt=1, amount=900)
        assert_booked(gateway, 939)
        assert gateway.feed((820, 9050)).state().running_total == 830 + 939
        day = {"since_ms": MIDNIGHT, "until_ms": MIDNIGHT + DAY, "timezone": "UTC"}
        gateway.amend("correct", meter="m", point="a", **day, to=None, by=11)
        assert_booked(gateway, 950)
        gateway.amend("undo", amendment=1)
        assert_booked(gateway, 50, 9001)


def test_a_person_is_told_how_a_sum_and_its_parts_bear_on_each_other(path):
    with Gateway(path, site("a + b", 1)) as gateway:
        gateway.feed(*((800 + n, 30 + n + 9000 * (n >= 10)) for n in range(21))).ledger.settle()
        assert "9001 m3" in meterd("amend", "--db", path, "list", "m.p").stdout
        day = {"meter": "m", "since_ms": MIDNIGHT, "until_ms": MIDNIGHT + DAY, "timezone": "UTC", "by": None}
        assert "of m.p" in gateway.amend("correct", point="p", **day, to=50)
        assert "changes the figure that amendment 1 gave" in gateway.amend("correct", point="a", **day, to=5)
    assert "backwards" in meterd("amend", "--db", path, "accept", "3-1", "--reason", "x", expect=2).stderr


def test_a_parts_meter_is_replaced_while_the_gateway_is_off(path):
    with Gateway(path, site("a + b", 1)) as gateway:
        gateway.feed(*((800 + n, 300 + n) for n in range(10))).restart(after=3600)
        assert_booked(gateway.feed(*((815 + n, n) for n in range(10))), 24 + 18)
        assert gateway.state().running_total == 1100 + 42


def test_what_is_stored_stays_when_the_formula_changes(path):
    with Gateway(path, site("a + b", 1)) as gateway:
        gateway.feed(*((800 + 3 * n, 300 + n) for n in range(11))).reload(site("a - b", 1))
        assert_booked(gateway.feed(*((800 + 3 * n, 300 + n) for n in range(11, 21))), 40 + 20)
