"""The laws, and the cures that `meterd read` names. The registers are packed by hand."""

import itertools
import json
import math
import random
import struct

import pytest

from meterd.commissioning.plausibility import doubts_about
from meterd.recognition import physics
from meterd.recognition.quantities import Measured
from support.fake_line import finish
from support.processes import Bench
from support.recognising import LINE
from support.sites import bus, profiled, site_of

THREE_PHASE = site_of(LINE + profiled("m", 1, "eastron-sdm630")).meters["m"]
UNITS = {name: spec.unit or "" for name, spec in THREE_PHASE.specs.items()}


def circuit(volts, amps, factors, frequency=50.0):
    """A negative power factor exports. The total's is taken from the sums, as many meters do."""
    values = {"frequency": frequency, "power": 0.0, "reactive_power": 0.0}
    for phase, (v, i, factor) in enumerate(zip(volts, amps, factors, strict=True), 1):
        power, reactive = v * i * factor, v * i * math.sqrt(1 - factor**2)
        of_phase = {"voltage": v, "current": i, "power_factor": factor, "power": power, "reactive_power": reactive}
        values |= {f"{name}_l{phase}": value for name, value in (of_phase | {"apparent_power": v * i}).items()}
        values["power"] += power
        values["reactive_power"] += reactive
    return values | {"power_factor": values["power"] / (math.hypot(values["power"], values["reactive_power"]) or 1)}


def troubles(values):
    measured = {name: Measured(value, UNITS[name]) for name, value in values.items()}
    return [finding.trouble for finding in physics.broken(physics.findings(THREE_PHASE, measured))]


def test_no_sound_circuit_raises_an_alarm():
    """Idle, exporting, unbalanced, with dead phases, read at different moments, and with any choice of points."""
    chance = random.Random(1)
    for _ in range(1500):
        nominal = chance.choice([63.5, 120, 230, 277, 6350])
        volts = [chance.choice([0, *[nominal * chance.uniform(0.9, 1.1)] * 6]) for _ in range(3)]
        amps = [v and chance.choice([0, 0.02, chance.uniform(0, 5), chance.uniform(0, 900)]) for v in volts]
        factors = [chance.choice([1, chance.uniform(0.02, 1)]) * chance.choice([1, 1, -1]) for _ in range(3)]
        values = circuit(volts, amps, factors, chance.choice([49.9, 60.1]) if any(volts) else 0)
        share = chance.choice([1, 0.8, 0.5])
        read = {n: round(v * chance.uniform(0.97, 1.03), 2) for n, v in values.items() if chance.random() < share}
        assert not troubles(read), read


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"frequency": 500.0}, "50 or 60 Hz"),
        ({"power_l2": 207.0}, "voltage_l2 x current_l2 x power_factor_l2 gives 2070 W"),
        ({"power": 6.21}, "the phases add up to 6210 W"),
        ({"power_factor_l1": 90.0}, "between -1 and 1"),
        ({"energy_import": 3.5e-17}, "absurd"),
        ({"voltage_l1": 1.5e7}, "no meter measures"),
    ],
)
def test_each_law_speaks(wrong, words):
    assert words in " ".join(troubles(circuit([230] * 3, [10] * 3, [0.9] * 3) | wrong))


def test_a_total_in_kilowatts_is_noticed_without_the_phases_powers():
    values = circuit([230] * 3, [10, 12, 9], [0.9] * 3)
    everyday = {name: value for name, value in values.items() if "power" not in name or "_l" not in name}
    assert "give 6417 W" in troubles(everyday | {"power": 6.417})[0]


POINTS = (("volts", "V", 231.7), ("amps", "A", 4.37), ("watts", "W", 921.4), ("pf", "", 0.91), ("hz", "Hz", 49.97))


def advice(memory, type="float32", first=10, scales=None, extra="", is_strict=False, answers=lambda: True):
    """What `read` says of a user's own points, on a meter that holds `memory` from register 10 on."""
    size, text = (1 if "16" in type else 2), f"{LINE}[meter.m]\naddress = 1\n{extra}\n"
    for place, (name, unit, _) in enumerate(POINTS):
        where = f'table = "input", register = {first + size * place}, type = "{type}"'
        text += f'point.{name} = {{ {where}, unit = "{unit}", scale = {scales[place] if scales else 1} }}\n'
    meter, memory = site_of(text).meters["m"], bytes(20) + memory + bytes(20)

    async def call(name, read, **_):
        if not answers():
            return {"answered": False, "is_a_frame": False}
        _, start, count, _ = read
        data = None if is_strict and start % 2 else memory[2 * start : 2 * (start + count)].hex()
        return {"answered": True, "is_a_frame": False, "exception": None if data else 2, "data": data}

    rows = []
    for name, point in meter.points.items():
        wire = meter.order.apply(memory[2 * point.spec.register :][: 2 * size])
        value = point.codec.decode(wire) * float(point.spec.scale)
        result = {"error": "exception 2"} if is_strict else {"value": value, "unit": point.spec.unit}
        rows.append({"point": name, **result})
    return "\n".join(finish(doubts_about(call, meter, rows)).lines("m"))


FLOATS = struct.pack(">5f", *(value for _, _, value in POINTS))
INTEGERS = struct.pack(">5H", 2317, 437, 9214, 910, 4997)
SCALES = [0.1, 0.01, 0.1, 0.001, 0.01]


def test_a_sound_meter_is_left_alone():
    assert advice(FLOATS) == advice(INTEGERS, "uint16", scales=SCALES) == advice(bytes(20)) == ""


@pytest.mark.parametrize(
    ("mistake", "cures"),
    [
        ({"memory": FLOATS, "extra": 'order = "CDAB"'}, ['set order = "ABCD" on the meter (giving volts 231.7 V']),
        ({"memory": FLOATS, "extra": 'order = "DCBA"'}, ['set order = "ABCD"']),
        ({"memory": FLOATS, "first": 11}, ["subtract 1 from every register"]),
        ({"memory": FLOATS, "first": 11, "is_strict": True}, ["subtract 1 from every register"]),
        ({"memory": INTEGERS, "type": "uint16", "scales": SCALES, "first": 9}, ["add 1 to every register"]),
        ({"memory": INTEGERS, "type": "uint16", "scales": [*SCALES[:4], 0.1]}, ["set scale = 0.01 on hz"]),
        ({"memory": INTEGERS, "type": "uint16", "scales": [1, *SCALES[1:]]}, ["set scale = 0.1 on volts"]),
        (
            {"memory": FLOATS, "scales": [1, 1, 1000, 1, 10]},
            ["set scale = 1 on watts", "set scale = 1000 on amps", "And also", "set scale = 1 on hz"],
        ),
    ],
)
def test_the_cure_is_named(mistake, cures):
    said = advice(**mistake)
    assert all(cure in said for cure in cures), said


def test_no_cure_is_made_up():
    assert "No order, offset by one or scale" in advice(struct.pack(">5f", 231.7, 4.37, 921.4, 0.91, 27.0))


def test_a_lost_reply_does_not_end_the_search_for_a_cure():
    answers = itertools.chain([False], itertools.repeat(True))
    assert 'set order = "ABCD"' in advice(FLOATS, extra='order = "CDAB"', answers=answers.__next__)


@pytest.mark.parametrize("answered", [0, 1])
def test_a_search_that_was_cut_short_does_not_say_that_nothing_would_help(answered):
    answers = itertools.chain([True] * answered, itertools.repeat(False))
    said = advice(struct.pack(">5f", 231.7, 4.37, 921.4, 0.91, 27.0), answers=answers.__next__)
    assert "did not answer all the further reads" in said
    assert "No order" not in said


def test_read_warns_and_keeps_its_output(stack, tmp_path):
    bench = Bench(stack, tmp_path, profiled("m", 1, "eastron-sdm630"), head=bus(baud=38400, timeout="2s"))
    bench.config.write_text(bench.config.read_text() + 'order = "BADC"')
    done = bench.run("read", "m", "--json", expect=None)
    assert 'set order = "ABCD" on the meter' in done.stderr
    assert any("doubt" in row for row in json.loads(done.stdout))
    assert (bench.sim.cut_silences, bench.sim.meters[1].writes) == (0, [])
