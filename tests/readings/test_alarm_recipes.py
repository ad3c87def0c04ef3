"""The recipes in docs/alarms.md, as they are written there, on simulated time."""

import re
from datetime import time as time_of_day

import pytest

from meterd.inputs.hours import parse_hours
from meterd.inputs.problems import ConfigError
from meterd.model import Reading
from meterd.readings.alarms import Alarms
from support.fake_line import FakeSite
from support.sites import ROOT, bus, site_of

HOUR = 3600
POWER = 'table = "input"\nregister = 0\ntype = "float32"\nunit = "W"\n'
FLOW = 'table = "input"\nregister = 0\ntype = "float32"\nunit = "L/s"\n'


def recipe(heading):
    text = (ROOT / "docs/alarms.md").read_text(encoding="utf-8")
    return re.search(f"### {heading}\n.*?```toml\n(.*?)```", text, re.DOTALL)[1]


def alarms_of(text, seconds, **values):
    """The kind and time of each, where `values` are functions of the time."""
    fake = FakeSite(bus() + text, values=lambda _, point: values[point.name](fake.stamp(fake.link.time) / 1000))
    fake.pipeline.alarms.timezone = "Atlantic/South_Georgia"
    fake.run(seconds)
    return [(event.kind, event.ts_ms / 1000) for event in fake.events if event.is_alarm]


@pytest.mark.parametrize("runs_dry", [False, True])
def test_a_pump_that_runs_dry(runs_dry):
    site = f'[meter.pump]\naddress = 1\ninterval = "5s"\n[meter.pump.point.power]\n{POWER}'
    site += f'[meter.bore]\naddress = 2\ninterval = "5s"\n[meter.bore.point.flow_rate]\n{FLOW}'
    water_ends = 300 if runs_dry else 500

    def power(at):
        return 5 if not 100 <= at < 500 else 1100 if at < water_ends else 450

    def flow_rate(at):
        return 1.5 if 120 <= at < water_ends else 0  # the pipe takes 20 s to fill

    alarms = alarms_of(site + recipe("A pump that runs dry"), 600, power=power, flow_rate=flow_rate)
    expected = [("alarm_high", pytest.approx(335, abs=6)), ("alarm_cleared", pytest.approx(500, abs=6))]
    assert alarms == (expected if runs_dry else [])


@pytest.mark.parametrize("leak", [0, 0.05])
def test_a_leak(leak):
    site = '[meter.bore]\naddress = 2\ninterval = "2min"\n' + recipe("A leak") + FLOW
    midnight = 2 * HOUR  # the simulation starts at 22:00 in the site's time zone

    def flow_rate(at):
        hour = (at - midnight) / HOUR
        is_in_use = hour < 1.5 or 3 < hour < 3.5  # irrigation until late, and then a tank refills
        return 2 * is_in_use + leak * (hour < 5.2)

    alarms = alarms_of(site, midnight + 5.4 * HOUR, flow_rate=flow_rate)
    expected = [
        ("alarm_high", pytest.approx(midnight + 4 * HOUR, abs=250)),
        ("alarm_cleared", pytest.approx(midnight + 5.2 * HOUR, abs=250)),
    ]
    assert alarms == (expected if leak else [])


def test_a_delay_does_not_carry_over_from_one_night_to_the_next_across_an_outage():
    meters = site_of(bus() + "[meter.bore]\naddress = 2\n" + recipe("A leak") + FLOW).meters
    events = []
    alarms = Alarms(lambda at: round(1000 * at), events.append)
    alarms.timezone = "UTC"
    alarms.set_meters(meters, 0)
    for hour in (3.5, 4, 25.25, 25.5, 27.5, 28.5):  # no reading from 04:00 until 01:15
        reading = Reading(round(1000 * hour * HOUR), "bore", "flow_rate", 2, "L/s")
        alarms.check(reading, meters["bore"].specs["flow_rate"], hour * HOUR)
    assert [event.ts_ms / 1000 / HOUR for event in events] == [28.5]


def test_hours_may_span_midnight():
    night = parse_hours("22:00 - 6:00")
    assert [hour for hour in range(24) if night.include(time_of_day(hour))] == [0, 1, 2, 3, 4, 5, 22, 23]
    assert night.seconds == 8 * HOUR


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('alarm_high = 1\nalarm_hours = "night"', 'write it like "01:00-05:00"'),
        ('alarm_high = 1\nalarm_hours = "01:00-01:00"', "not a part of the day"),
        ('alarm_high = 1\nalarm_hours = "01:00-03:00"\nalarm_delay = "2h"', "shorter than alarm_hours"),
        ('alarm_hours = "01:00-03:00"', "an alarm needs alarm_high"),
    ],
)
def test_hours_that_cannot_work_are_refused(keys, message):
    with pytest.raises(ConfigError, match=message):
        site_of(bus() + f"[meter.m]\naddress = 1\n[meter.m.point.p]\n{FLOW}{keys}")
