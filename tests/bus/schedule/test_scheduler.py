"""The schedule and the meters' health, on simulated time."""

import gc
import itertools
import math
import re
from collections import Counter

import pytest

from meterd.inputs.problems import ConfigError
from meterd.modbus.framing import RTU
from support.fake_line import FakeSite, finish
from support.sites import bus, meter, profiled, signature, site_of

SLOW = 'silence = "60ms"'


def pauses(times):
    return [after - before for before, after in itertools.pairwise(times)]


def test_intervals_do_not_drift():
    site = FakeSite(bus() + meter("a", 1) + meter("b", 2, interval="700ms")).run(1000.2)
    assert (len(site.of("a")), len(site.of("b"))) == (1001, 1429)
    assert all(abs(at - n) < 0.06 for n, at in enumerate(site.times("a")))


def test_a_stall_is_not_made_up_in_a_burst():
    site = FakeSite(bus() + meter("a", 1)).run(3.2)
    site.link.time += 10.6
    site.run(5)
    assert min(pauses(site.times("a"))) >= 0.499
    assert site.times("a")[-1] % 1 < 0.05


def test_back_to_back_wastes_nothing_and_cuts_nothing():
    site = FakeSite(bus() + "".join(meter(f"m{n}", n, range(0, 20, 2), "0s") for n in range(1, 9))).run(60)
    limit = (8 + 45) * 10 / 9600 + 0.002 + 3.5 * 11 / 9600
    assert site.sim.requests * limit / 60 == pytest.approx(1, abs=0.003)
    assert site.sim.cut_silences == 0


def test_long_silences_are_kept_on_both_sides_and_shared():
    text = meter("a", 1, extra=SLOW) + meter("b", 2) + meter("c", 3, extra=SLOW) + meter("d", 4)
    site = FakeSite(bus() + text).run(10)
    assert [frame[0] for _, frame in site.link.sent[:8]] == [2, 4, 1, 3] * 2
    assert site.sim.cut_silences == 0


def test_long_silences_are_shared_across_intervals():
    text = meter("a", 1, extra=SLOW) + meter("b", 2, interval="2s") + meter("c", 3, interval="3s", extra=SLOW)
    assert [frame[0] for _, frame in FakeSite(bus() + text).run(0.5).link.sent] == [1, 3, 2]


def test_others_use_the_line_during_a_meters_spacing():
    site = FakeSite(bus() + meter("a", 1, (0, 4), "0s", 'spacing = "300ms"') + meter("b", 2, interval="0s"), "deaf@a")
    site.run(30)
    assert min(pauses([at for at, _ in site.requests_to(1)])) >= 0.3
    assert len(site.of("a")) > 40
    assert len(site.of("b")) > 1000


def test_each_meter_is_asked_at_its_own_baud_rate():
    site = FakeSite(bus() + meter("a", 1) + meter("b", 2, extra='baud = 2400\nparity = "odd"')).run(9.5)
    assert (len(site.of("a")), len(site.of("b")), site.sim.cut_silences) == (10, 10, 0)


def test_an_overloaded_line_slows_every_point_alike_and_says_so_once():
    intervals = {"a": 0.05, "b": 0.05, "c": 0.1, "d": 0.2, "e": 1.0}
    text = "".join(meter(name, n, range(0, 20, 2), f"{every}s") for n, (name, every) in enumerate(intervals.items(), 1))
    site = FakeSite(bus() + text).run(300)
    needed = 0.0612 * sum(1 / every for every in intervals.values())
    for name, every in intervals.items():
        assert 300 / len(site.of(name)) / every == pytest.approx(needed, rel=0.04)
    (report,) = site.noted("overload")
    assert float(re.search(r"([\d.]+) times slower", report.detail)[1]) == pytest.approx(needed, rel=0.04)


def test_back_to_back_points_yield_to_timed_ones_but_never_starve():
    site = FakeSite(bus() + meter("timed", 1, interval="200ms") + meter("greedy", 2, interval="0s")).run(19.9)
    assert len(site.of("timed")) == 100
    site = FakeSite(bus() + meter("timed", 1, interval="1ms") + meter("greedy", 2, interval="0s")).run(20)
    assert len(site.of("greedy")) > 50


def test_dead_meters_get_little_of_the_line():
    text = "".join(meter(f"m{n}", n, range(0, 20, 2), "0s") for n in range(1, 9))
    site = FakeSite(bus() + text, "dead@m3", "dead@m6").run(4)
    before = len(site.readings)
    site.run(200)
    assert (len(site.readings) - before) / 10 * 0.0612 / 200 > 0.95
    assert sorted(event.meter for event in site.noted("offline")) == ["m3", "m6"]
    probes = pauses([at for at, _ in site.requests_to(3)])[-5:]
    assert sum(pause == pytest.approx(30, abs=5) for pause in probes) >= 4  # now and then, one is repeated at once
    site.set_faults("dead@m6")
    site.run(35)
    assert [event.meter for event in site.noted("online")] == ["m3"]
    assert len(site.of("m3")) > 5


def test_the_living_keep_their_rate_beside_a_dead_meter():
    site = FakeSite(bus() + meter("dead", 1, (0, 4, 8)) + meter("alive", 2), "dead@dead").run(59.5)
    assert len(site.of("alive")) == 60


def test_many_meters_return_together():
    site = FakeSite(bus(timeout="500ms") + "".join(meter(f"m{n}", n, interval="10s") for n in range(1, 31)), "dead")
    site.run(3600).set_faults()
    assert len(site.run(35).noted("online")) == 30


def test_a_timeout_costs_that_request_only():
    site = FakeSite(bus() + meter("a", 1, (0, 4)), "dead=0.1").run(200.7)
    assert len(site.readings) + site.faults("a")["timeout"] == site.sim.requests == pytest.approx(402, abs=6)


def test_a_refused_merge_is_split_for_good():
    site = FakeSite(bus() + meter("a", 1, (0, 2, 4, 6, 8)), "no-merge").run(9.9)
    assert [len(site.of("a", f"r{n}")) for n in (0, 2, 4, 6, 8)] == [10] * 5
    assert site.faults("a")["exception"] == 4
    assert not site.wrong_values()


def test_a_refused_point_is_retried_slowly_and_never_dropped():
    site = FakeSite(bus() + meter("a", 1), "exception").run(3600)
    assert site.sim.requests < 25
    assert not site.noted("offline")
    site.set_faults()
    assert len(site.run(400).of("a")) >= 100


def test_one_exception_costs_one_poll():
    site = FakeSite(bus() + meter("a", 1), "exception").run(0.5)
    site.set_faults()
    assert len(site.run(5).of("a")) == 5


def test_a_request_that_is_never_answered_does_not_take_the_meter_down():
    site = FakeSite(bus() + meter("a", 1, (0, 10, 20, 30)))
    answer = site.link.respond
    site.link.respond = lambda frame, now: answer(frame, now) if frame[3] == 30 else ()
    site.run(200).readings.clear()
    assert len(site.run(100).of("a", "r30")) > 90


def test_a_merged_read_that_is_ignored_is_split():
    site = FakeSite(bus() + meter("a", 1, (0, 2)))
    answer = site.link.respond
    site.link.respond = lambda frame, now: answer(frame, now) if frame[5] == 2 else ()
    assert len(site.run(60).of("a", "r2")) > 50


def test_ignored_requests_do_not_make_a_meter_flap():
    site = FakeSite(bus() + meter("a", 1, (0, 10, 20, 30), "10min"))
    answer = site.link.respond
    site.link.respond = lambda frame, now: answer(frame, now) if frame[3] == 0 else ()
    assert len(site.run(7199).of("a")) == 12
    assert not site.noted("offline")


def test_a_spaced_meter_neither_starves_its_timed_points_nor_slows_others():
    slow = 'point.energy_import.interval = "10s"'
    site = FakeSite(bus() + profiled("a", 1, "eastron-sdm72", "0s", slow), values=None)
    assert len(site.run(299).of("a", "energy_import")) == 30
    text = "".join(profiled(f"a{n}", n, "eastron-sdm72", "100ms") for n in (1, 2, 3)) + meter("b", 4)
    assert len(FakeSite(bus() + text, values=None).run(99.9).of("b")) == 100


def test_a_sleeping_meter_is_woken_by_a_retry():
    site = FakeSite(bus() + profiled("a", 1, "abb-aquamaster-3", "1min"), values=None).run(590)
    assert len(site.of("a", "flow_rate")) == len(site.of("a", "power_status")) == 10
    assert not site.events


def test_a_lost_port_is_reopened_soon_after_its_return():
    site = FakeSite(bus() + meter("a", 1))
    for _ in range(2):  # absent at the start, and lost later
        site.link.plugged = False
        site.run(100).link.plugged = True
        before = len(site.readings)
        assert len(site.run(3).readings) > before
    assert [e.kind for e in site.events if e.kind != "port"] == ["port_lost", "offline", "port_open", "online"] * 2


def test_a_port_is_not_handed_on_while_a_reply_is_owed():
    site = FakeSite(bus() + meter("a", 1), "late").run(0.05)
    finish(site.master.close())
    assert site.faults("a")["late"] == 1


def test_unchanged_meters_keep_their_rhythm_when_the_config_changes():
    site = FakeSite(bus() + meter("a", 1) + meter("b", 2)).run(3.4)
    changed = site_of(bus() + meter("a", 1) + meter("b", 2, interval="250ms"))
    site.pipeline.set_meters(changed.meters, site.link.time)
    site.master.set_bus(changed.buses["rs485"])
    site.run(5)
    assert pauses(site.times("a")) == pytest.approx([1] * (len(site.of("a")) - 1), abs=0.03)
    assert len(site.of("b")) > 20


@pytest.mark.parametrize("fault", ["junk", "echo", "pieces", "fifo", "usb", "acknowledge", "replay", "twin", "busy"])
def test_faults_that_cost_no_reading(fault):
    site = FakeSite(bus() + meter("a", 1, (0, 4)), fault).run(49.9)
    assert (len(site.readings), site.wrong_values()) == (100, [])
    assert len(site.noted("line_noise")) == (fault == "junk")


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("late", "late"),
        ("dead", "timeout"),
        ("crc", "crc"),
        ("swapped-crc", "crc"),
        ("truncated", "wrong_length"),
        ("wrong-address", "wrong_address"),
        ("wrong-function", "wrong_function"),
        ("wrong-length", "wrong_length"),
        ("exception", "exception"),
    ],
)
def test_faults_that_cost_a_reading_are_counted_by_cause(fault, cause):
    site = FakeSite(bus() + meter("a", 1, (0, 4, 8), "0s"), f"{fault}=0.1").run(60)
    assert site.faults("a")[cause] > 20
    assert len(site.readings) > 400
    assert not site.wrong_values()


def test_a_busy_meter_is_asked_again_and_then_given_rest():
    site = FakeSite(bus() + meter("a", 1, (0, 4, 8)), "busy").run(99.9)
    assert (len(site.readings), len(site.noted("busy"))) == (300, 1)
    assert site.faults("a")["exception"] < 6
    site.set_faults("busy=0")
    site.sim.meters[1].answer = lambda pdu, _: bytes([0x84, 6])
    assert "busy" in site.run(10).noted("exception")[0].detail


def test_a_second_master_is_named_and_costs_no_right_value():
    site = FakeSite(bus() + meter("a", 1, (0, 4, 8)), "second-master").run(59.9)
    assert (len(site.readings), site.wrong_values()) == (180, [])
    assert "listen_only" in site.noted("second_master")[0].detail
    assert site.master.second_master
    site.set_faults()
    assert not site.run(700).master.second_master


@pytest.mark.parametrize("seed", range(3))
def test_a_second_master_on_a_rhythm_of_its_own(seed):
    site = FakeSite(bus() + meter("a", 1, (0, 4, 8), "100ms"), seed=seed, delay=0.02)
    site.bytewise, respond, their_next = True, site.link.respond, site.link.time
    site.link.arrive(their_next + 0.001, RTU.wrap(9, bytes([17])))  # until it has been heard once, garbling is noise

    def respond_unless_they_are_sending(frame, now):
        """A request that collides with theirs is heard by nobody, and one that follows it closely is queued."""
        if not any(abs(now - at) < 0.009 for at in theirs):
            yield from respond(frame, now)

    theirs = [their_next := their_next + site.link.random.uniform(0.1, 0.4) for _ in range(400)]
    for at in theirs:
        for burst in site.sim.foreign_exchange(site.sim.meters[1], at, site.link.random.uniform(0.005, 0.06)):
            for piece in site.pieces(burst):
                site.link.arrive(*piece)
    site.link.respond = respond_unless_they_are_sending
    assert len(site.run(90).readings) > 300
    assert not site.wrong_values()


@pytest.mark.parametrize("delivery", ["fifo", "usb"])
def test_no_time_is_lost_however_bytes_are_delivered(delivery):
    site = FakeSite(bus() + meter("a", 1, range(0, 44, 2), "0s"), delivery).run(10)
    limit = (8 + 93) * 10 / 9600 + 0.002 + 3.5 * 11 / 9600
    limit = math.ceil(limit / 0.016) * 0.016 if delivery == "usb" else limit
    assert pauses([at for at, _ in site.requests_to(1)])[1:] == pytest.approx(
        [limit] * (site.sim.requests - 2), abs=1e-4
    )


def test_late_replies_are_values_and_the_line_is_used_while_they_are_owed():
    site = FakeSite(bus(timeout="50ms") + "".join(meter(f"m{n}", n, (0, 4, 8, 12), "0s") for n in (1, 2)), "late=0.1")
    site.bytewise = True
    assert len(site.run(40).readings) > 1200
    assert not site.wrong_values()


@pytest.mark.parametrize(("keys", "extra"), [("max_gap = 100", ""), ("max_gap = 100", ", interval = 60")])
def test_a_value_and_its_scale_factor_share_a_request(keys, extra):
    sf = f'point.sf = {{ table = "input", register = 90, type = "int16"{extra} }}\npoint.f.formula = "r0 * 10 ^ sf"'
    text = bus() + meter("a", 1, extra=f"{keys}\n{sf}")
    site = FakeSite(text, "rescale=0.5", values=lambda _, point: {"r0": 23, "sf": 1}[point.name]).run(59.5)
    assert (site.values("a", "f"), set(site.values("a"))) == ([230] * 60, {23, 230})
    assert len(site.of("a", "sf")) == (1 if extra else 60)


@pytest.mark.parametrize(
    ("port", "fault"),
    [
        *(("line", fault) for fault in ("swapped-crc", "wide-count", "wide-registers")),
        *(("tcp://127.0.0.1", fault) for fault in ("tcp-length", "tcp-transaction", "tcp-unit", "deaf-at-first")),
    ],
)
def test_the_key_that_a_message_names_reads_the_meter(port, fault):
    site = FakeSite(bus(port) + meter("a", 1, (0, 2, 8)), fault).run(0.9)
    assert not site.readings
    (key,) = re.findall(r"set `(.*?)` on the meter", site.events[0].detail)
    site = FakeSite(bus(port) + meter("a", 1, (0, 2, 8), extra=key), fault).run(5.9)
    assert (len(site.readings) >= 12, site.wrong_values(), site.events) == (True, [], [])


def test_an_address_beyond_247_names_its_key():
    with pytest.raises(ConfigError, match="`max_address = 250`"):
        site_of(bus() + meter("a", 250))
    assert FakeSite(bus() + meter("a", 250, extra="max_address = 250\nswapped_crc_in_requests = true")).run(1).readings


@pytest.mark.parametrize(("port", "advice"), [("line", "bias"), ("tcp://a", "heartbeat"), ("rtu+tcp://a", "heartbeat")])
def test_advice_on_junk_fits_the_link(port, advice):
    assert advice in FakeSite(bus(port) + meter("a", 1), "junk").run(20).noted("line_noise")[0].detail


@pytest.mark.parametrize("exchanges", [8000, pytest.param(100_000, marks=[pytest.mark.slow, pytest.mark.timeout(900)])])
def test_no_wrong_value_in_a_hundred_thousand_exchanges_on_a_bad_line(exchanges):
    ranged = (
        'max_gap = 20\npoint.sf = { table = "input", register = 20, type = "int16" }\npoint.f.formula = "r0 * 10 ^ sf"'
    )
    text = (
        meter("plain", 1, (0, 4, 8, 12), "0s")
        + meter("mixed", 2, (0, 2, 8, 20, 22, 24), "1s")
        + meter("slow", 3, (0, 10), "2s", SLOW)
        + meter("orbit", 4, (0, 2, 4), "0s", 'profile = "orbit-merret"')
        + meter("short", 5, (0, 2, 4), "0s", "baud = 19200", "uint16")
        + meter("healthy", 6, (0, 4), "500ms")
        + meter("gone", 7)
        + meter(
            "quirky",
            250,
            (0, 1, 5),
            "0s",
            "max_address = 250\nswapped_crc = true\nwide_byte_count = true\nwide_registers = true",
        )
        + meter("ranged", 9, (0,), "0s", ranged)
        + meter("gateway", 10, (0, 4, 8), "0s")
        + meter("shared", 11, (0, 4, 8), "0s")
    )
    kinds = ("dead", "crc", "swapped-crc", "truncated", "wrong-address", "wrong-function", "wrong-length", "exception")
    kinds += ("acknowledge", "busy", "wide-count")
    sick = ("plain", "mixed", "slow", "orbit", "short", "quirky", "gateway", "shared")
    faults = [f"{kind}=0.004@{name}" for kind in kinds for name in sick] + [f"late=0.05@{name}" for name in sick]
    faults += ["junk=0.1", "pieces=0.05", "fifo=0.1", "usb=0.1", "no-byte-count", "dead@gone", "rescale=0.5@ranged"]
    faults += ["replay=0.1@gateway", "twin=0.02@gateway", "second-master=0.3@shared", "wide-registers=0.01@plain"]

    def values(meter, point):
        return 0 if point.name == "sf" else signature(meter, point)

    site = FakeSite(bus(baud=38400) + text, *faults, values=values, seed=2026)
    site.link.stall_chance = 0.0002
    polls, objects, turn = Counter(), [], 0
    while site.sim.requests < exchanges:
        site.set_faults(*faults, *["echo"] * (turn % 4 == 3))
        site.run(60)
        assert set(site.values("ranged", "f")) == {9001}
        site.readings[:] = [reading for reading in site.readings if reading.meter != "ranged"]
        assert not site.wrong_values()
        assert {(reading.meter, reading.point) for reading in site.readings} == {
            (name, point) for name in (*sick, "healthy") for point in site.site.meters[name].points
        }
        assert max(pauses(site.times("healthy"))) < 3
        polls["healthy"] += len(site.of("healthy"))
        for collected in (site.readings, site.events, site.link.sent):
            collected.clear()
        if (turn := turn + 1) % 4 == 0:
            gc.collect()
            objects.append(len(gc.get_objects()))
    assert site.sim.cut_silences == 0
    assert polls["healthy"] > 0.9 * turn * 120
    assert sum(site.faults(name)["late"] for name in sick) > exchanges / 100
    assert objects[-1] - objects[0] < 500
