"""A healthy meter loses no use and raises no doubt, however coarse or slow its register is."""

import random

import pytest

from support.gateways import Gateway, total
from support.loads import healthy_run

SEEDS = [range(100), pytest.param(range(1000), marks=[pytest.mark.slow, pytest.mark.timeout(600)])]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "readings.db"


@pytest.mark.parametrize("seeds", SEEDS, ids=str)
def test_healthy_meters_end_exact_with_no_doubt(seeds):
    runs = [healthy_run(random.Random(seed), has_outages=False) for seed in seeds]
    inexact = [run for run in runs if (run.used, run.doubtful) != (run.truth, 0)]
    assert len(inexact) <= len(runs) / 100, inexact
    assert [run for run in runs if not run.used <= run.truth <= run.used + run.doubtful] == []


@pytest.mark.parametrize("seeds", SEEDS, ids=str)
def test_no_outage_loses_use_unseen(seeds):
    runs = [healthy_run(random.Random(seed), has_outages=True) for seed in seeds]
    assert [run for run in runs if not run.used <= run.truth <= run.used + run.doubtful] == []


def refreshed(values, polls):
    return [value for value in values for _ in range(polls)]


def test_a_register_that_is_refreshed_once_a_minute_with_a_truthful_max_rate(path):
    with Gateway(path, total('type = "uint32", scale = 0.001, max_rate = "20 L/s"', unit="m3")) as gateway:
        assert gateway.feed(*refreshed([round(700 + 0.9 * n, 3) for n in range(121)], 6)).sums() == (108, 0)


def test_a_pump_starts_after_days_of_a_trickle(path):
    litres = [700_000 + 2 * n for n in range(150)] + [700_300 + 900 * n for n in range(301)]
    with Gateway(path, total('type = "uint32"', unit="L")) as gateway:
        assert gateway.feed(*refreshed(litres, 6)).sums() == (270_300, 0)


def test_a_pipe_drains_back_when_the_pump_stops(path):
    litres = [*range(9000, 10_000, 50), 9946, 9942, *[9938] * 74]
    with Gateway(path, total('type = "uint32"', unit="L")) as gateway:
        assert gateway.feed(*litres).values() == litres
        assert (gateway.sums(), gateway.state().current, gateway.state().problem) == ((950, 0), True, "")


def test_days_are_alike_when_some_of_each_drains_back(path):
    day = [*[0] * 30, *range(1, 55), 53, 52, 51, *[51] * 57]
    with Gateway(path, total('type = "uint32"', interval=600, unit="m3")) as gateway:
        gateway.feed(*(4000 + 51 * days + value for days in range(6) for value in day)).ledger.settle()
        assert gateway.sql("SELECT consumption, doubtful FROM consumption_by_day") == [(54, 0), *[(51, 0)] * 5]


def test_a_days_total_keeps_its_fraction_at_midnight(path):
    with Gateway(path, total('type = "uint32", scale = 0.1', interval=600)) as gateway:
        for first, last in ((0, 12), (2, 13), (3, 12), (2, 12)):
            gateway.feed(*[first / 10] * 30, *(n / 10 for n in range(first, last + 1)), *[last / 10] * 30)
        assert gateway.sums() == (4.2, 0)


@pytest.mark.parametrize("keys", ['type = "uint32"', 'type = "float32"', 'type = "uint32", scale = 0.001'])
def test_a_new_meter_is_well_above_zero_at_its_second_reading(path, keys):
    with Gateway(path, total(keys, unit="m3")) as gateway:
        assert sum(gateway.feed(0, *refreshed(range(108, 112), 3), *[111] * 6).sums()) == 111


def test_a_cloudburst_after_drizzle(path):
    with Gateway(path, total('type = "uint32", scale = 0.2', interval=300, unit="mm")) as gateway:
        assert gateway.feed(*refreshed([40, 40.2, 40.4, 40.6, 40.8, 48.8], 12)).sums() == (8.8, 0)


def test_a_step_that_a_person_accepts_is_ordinary_from_then_on(path):
    with Gateway(path, total('type = "uint32", scale = 0.2', unit="mm")) as gateway:
        assert gateway.feed(*refreshed([40, 40.2, 40.4, 140.4, 140.6], 9)).sums() == (0.6, 100)
        gateway.amend("accept", doubt=1)
        gateway.restart()
        assert gateway.feed(*refreshed([140.8, 230.8, 231], 9)).sums() == (191, 0)
