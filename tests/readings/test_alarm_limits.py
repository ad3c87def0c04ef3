"""Alarms that must not go deaf: false echoes, values that stand still, and limits that can never be passed."""

import itertools

import pytest
from click.testing import CliRunner

from meterd.cli import commands
from meterd.inputs.problems import ConfigError
from support.fake_line import FakeSite
from support.sites import bus, meter, site_of, write_config


def probe(keys, type="uint16"):
    return bus() + meter("m", 1, (), extra=f'point.p = {{ table = "input", register = 0, type = "{type}", {keys} }}')


def playing(values, keys, type="uint16"):
    values = iter(values)
    return FakeSite(probe(keys, type), values=lambda *_: next(values))


def alarms(site):
    return [(event.ts_ms // 1000, event.kind) for event in site.events if event.is_alarm]


def test_with_a_median_no_false_echo_is_stored_or_alarms():
    echoes = itertools.cycle([*[820] * 6, 920, *[820] * 6, 620, *[820] * 6, 0])
    site = playing(echoes, "median = 5, alarm_low = 700, alarm_high = 900").run(100)
    assert (set(site.values("m", "p")), alarms(site)) == ({820}, [])
    assert len(site.values("m", "p")) == len(site.link.sent) - 4


@pytest.mark.parametrize(("median", "expected"), [(5, [(16, "alarm_low")]), (1, [])])
def test_a_false_echo_restarts_the_delay_only_without_a_median(median, expected):
    site = playing(itertools.cycle([*[100] * 9, 900]), f'median = {median}, alarm_low = 200, alarm_delay = "11.5s"')
    assert alarms(site.run(100)) == expected


def test_a_median_stores_no_value_from_before_an_outage():
    level = [100]
    site = FakeSite(probe("median = 5"), values=lambda *_: level[0]).run(10)
    site.set_faults("dead")
    before, level[0] = len(site.run(60).readings), 500
    site.set_faults()
    assert {reading.value for reading in site.run(60).readings[before:]} == {500}


def test_a_value_that_stands_still_is_an_alarm_until_it_moves():
    site = playing([1, 2, *[3] * 20, *range(4, 99)], 'alarm_unchanged = "9.5s"').run(40)
    assert alarms(site) == [(12, "alarm_unchanged"), (22, "alarm_cleared")]
    assert site.noted("alarm_unchanged")[0].detail == "m.p is at 3, and has not changed for 9.5 seconds"


@pytest.mark.parametrize(("value", "expected"), [(3, []), (4, [(0, "alarm_cleared")])])
def test_after_a_restart_it_clears_only_if_the_value_has_moved(value, expected):
    raised = playing(itertools.repeat(3), 'alarm_unchanged = "9s"').run(20).noted("alarm_unchanged")
    site = playing(itertools.repeat(value), 'alarm_unchanged = "9s"')
    site.pipeline.alarms.restore(raised)
    assert alarms(site.run(5)) == expected


@pytest.mark.parametrize(
    ("value", "keys", "words"),
    [
        (95.08064516, 'unit = "%", alarm_low = 96', "m.p is at 95.08 %, below 96 %"),
        (95.6, 'unit = "%", alarm_low = 96, decimals = 0', "m.p is at 95.6 %, below 96 %"),
        (120000, "alarm_high = 5", "m.p is at 120000, above 5"),
        (0.000123456, "alarm_low = 1", "m.p is at 0.0001235, below 1"),
        (1, 'alarm_high = 0, codes = { 1 = "running dry" }, label = "Pump"', 'Pump shows "running dry"'),
    ],
)
def test_the_words_of_an_alarm(value, keys, words):
    assert playing(itertools.repeat(value), keys, "float64").run(1).events[0].detail == words


def checked(folder, text):
    result = CliRunner().invoke(commands, ["check", "--config", str(write_config(folder, text))])
    assert result.exit_code == 0, result.output
    return result.stdout, result.stderr


PHONE = '[sink.phone]\ntype = "ntfy"\nurl = "http://127.0.0.1/topic"\n'


@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        ("max = 5, alarm_high = 5.5", "alarm_high: can never fire, as the value cannot be above 5 (`max`"),
        ("alarm_low = 0", "alarm_low: can never fire, as the value cannot be below 0 (its register"),
        ("scale = 0.001, alarm_high = 70", "cannot be above 65.535"),
        ('max = 5000, unit = "mm", convert_to = "m", alarm_high = 6', "cannot be above 5 "),
        ('max = 5000, unit = "mm", convert_to = "m", alarm_high = 4', None),
        ("scale = -1, alarm_low = -5", None),
        ('interval = "6h", alarm_high = 1, alarm_hours = "01:00-05:00"', "alarm_hours: may never fire"),
    ],
)
def test_check_warns_of_an_alarm_that_can_never_fire(tmp_path, keys, warning):
    _, warnings = checked(tmp_path, probe(keys) + PHONE)
    assert warning in warnings if warning else warnings == ""


def test_check_lists_each_alarm_and_who_is_told(tmp_path):
    listing, _ = checked(tmp_path, probe('unit = "m", alarm_low = 2, alarm_delay = "2min"') + PHONE)
    for words in ("below 2 m for 2min", "no value for 5min", "any other problem for 5min", "They go to sink phone"):
        assert words in listing
    assert "alarms reach nobody" in checked(tmp_path, probe("alarm_low = 2"))[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (probe("median = 4"), "median: must be odd"),
        (probe("median = 5, counter = true"), "median: does not go with a total"),
        (probe('offline_alarm = "soon"'), 'or write "never"'),
        ('silence_problems = ["clok"]\n' + probe("scale = 1"), 'did you mean "clock"'),
        (probe("scale = 1") + 'problem_alarm = "1min"', "belongs at the top"),
    ],
)
def test_mistakes_name_their_cure(text, message):
    with pytest.raises(ConfigError, match=message):
        site_of(text)
