import itertools
import random

import pytest

from meterd.bus.schedule.planner import line_time, plan, planned_load
from support.processes import meterd
from support.sites import bus, meter, profiled, site_of, write_config


def requests(text):
    return [str(block) for block in plan(site_of(bus() + text).meters["m"])]


def test_without_a_profile_only_neighbours_merge():
    assert requests(meter("m", 1, (0, 2, 6))) == ["input 0-3", "input 6-7"]


def test_a_hole_is_spanned_only_when_that_is_cheaper():
    assert requests(meter("m", 1, (0, 8, 80), extra="max_gap = 100")) == ["input 0-9", "input 80-81"]
    assert requests(meter("m", 1, (0, 30), extra='max_gap = 100\nsilence = "60ms"')) == ["input 0-31"]


@pytest.mark.parametrize(("profile", "limit"), [("integra-1000", 40), ("spr", 40), ("integra-1500", 80)])
def test_integra_requests_are_aligned_pairs_within_the_limit(profile, limit):
    blocks = plan(site_of(bus() + profiled("m", 1, profile, extra='points = "all"')).meters["m"])
    spans = [(block.spans[0].start, block.request.data_size // 2) for block in blocks]
    assert all(start % 2 == count % 2 == 0 for start, count in spans)
    assert limit / 2 < max(count for _, count in spans) <= limit


def test_meters_that_take_one_value_a_request():
    assert requests(profiled("m", 1, "omega-inf-b")) == ["holding 11", "holding 12", "holding 13"]
    orbit = meter("m", 1, (0, 2), extra='profile = "orbit-merret"\npoints = ["relay_2", "relay_3", "input_8"]')
    assert requests(orbit) == ["coil 0-7", "discrete 0-7", "input 0-1", "input 2-3"]


def test_points_with_their_own_interval_get_their_own_request():
    slow = 'point.slow = { table = "input", register = 2, type = "float32", interval = "1min" }'
    assert requests(meter("m", 1, extra=slow)) == ["input 0-1", "input 2-3"]


def test_a_selector_rides_along_only_when_it_is_free():
    assert requests(profiled("m", 1, "qdy30a")) == ["holding 2-4"]
    blocks = plan(site_of(bus() + profiled("m", 1, "soundwater")).meters["m"])
    assert [(str(b), b.interval) for b in blocks] == [("holding 52-53", 1), ("holding 22-27", 1), ("holding 80-82", 10)]


def test_load_counts_bytes_turnaround_and_silence():
    exchange = 17 * 10 / 9600 + 0.010 + 3.5 * 11 / 9600
    assert planned_load(site_of(bus() + meter("m", 1, interval="100ms")).buses["rs485"]) == pytest.approx(
        exchange / 0.1
    )


def test_no_plan_is_cheaper_than_the_planners():
    rng = random.Random(7)
    for _ in range(150):
        starts = sorted(rng.sample(range(0, 90, 2), rng.randint(1, 8)))
        limit, gap = rng.choice([2, 10, 24, 125]), rng.choice([0, 4, 20, 125])
        extra = f'max_registers = {limit}\nmax_gap = {gap}\nsilence = "{rng.choice([0, 20, 60])}ms"'
        target = site_of(bus(baud=rng.choice([2400, 9600, 115200])) + meter("m", 1, starts, extra=extra)).meters["m"]

        def allowed(group, limit=limit, gap=gap):
            return group[-1] + 2 - group[0] <= limit and all(b - a - 2 <= gap for a, b in itertools.pairwise(group))

        costs = []
        for cuts in itertools.product((False, True), repeat=len(starts) - 1):
            edges = [0, *(n + 1 for n, cut in enumerate(cuts) if cut), len(starts)]
            groups = [starts[a:b] for a, b in itertools.pairwise(edges)]
            if all(map(allowed, groups)):
                costs.append(sum(line_time(target, 2 * (group[-1] + 2 - group[0])) for group in groups))
        groups = [[point.spec.register for point in block.points] for block in plan(target)]
        assert list(itertools.chain(*groups)) == starts
        assert all(map(allowed, groups))
        assert sum(block.cost for block in plan(target)) == pytest.approx(min(costs))


def test_check_warns_where_a_formulas_inputs_cannot_share_a_request(tmp_path):
    def warnings(keys="", extra=""):
        text = bus() + meter("a", 1, (0, 90), extra=f'{extra}\npoint.f.formula = "r0 * 10 ^ r90"')
        text = text.replace('90, type = "float32"', f'90, type = "float32"{keys}')
        return meterd("check", "--config", write_config(tmp_path, text)).stderr

    assert "formula a.f: r0 and r90 cannot be read in one request" in warnings()
    assert not warnings(extra="max_gap = 90") + warnings(", steady = true")


def test_a_refused_read_is_halved_so_that_a_formulas_inputs_stay_together():
    (block,) = plan(site_of(bus() + meter("a", 1, (0, 2, 4, 6), extra='point.f.formula = "r2 + r4"')).meters["a"])
    assert any({"r2", "r4"} <= {point.name for point in half.points} for half in block.halves())
