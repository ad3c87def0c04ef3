import json
import stat
import subprocess
import tomllib

import pytest

from meterd.commissioning.scan import Find
from meterd.commissioning.scan_config import config_to_paste
from meterd.profiles.library import loaded
from meterd.recognition.catalogue import Catalogue, Certainty, Recognition
from meterd.recognition.seen import Seen
from support.processes import METERD, QUICK_COMMITS, Bench, free_port, meterd, sql, wait_for
from support.sites import bus, meter, profiled, signature, site_of, steady, write_config

ORBIT_POINTS = """
point.level = { table = "input", register = 0, type = "float32", unit = "m" }
point.mode = { table = "holding", register = 12, type = "uint16", writable = true, max = 3 }
point.limit = { table = "holding", register = 14, type = "float32", writable = true }
point.tare = { table = "coil", register = 20, action = true }
"""
SITE = (
    profiled("mains", 1, "integra-2000")
    + profiled("bore", 2, "soundwater", "200ms")
    + profiled("dam", 3, "omega-inf-b")
    + profiled("well", 5, "orbit-merret", extra=ORBIT_POINTS)
)
HEAD = QUICK_COMMITS + bus(timeout="1s")


@pytest.fixture
def bench(stack, tmp_path):
    return Bench(stack, tmp_path, SITE, values=steady, head=HEAD)


def writes(bench):
    return [pdu.hex(" ") for simulated in bench.sim.meters.values() for pdu in simulated.writes]


def recorded(bench):
    return [detail for (detail,) in sql(bench.folder / "readings.db", "SELECT detail FROM events WHERE kind = 'write'")]


def scan(bench, *arguments, **options):
    return meterd("scan", "--port", bench.server.port, "--timeout", "500ms", *arguments, **options)


def test_scan_finds_identifies_and_keeps_the_silence(bench):
    bench.set_faults("no-byte-count", "echo")
    rows = json.loads(scan(bench, "--addresses", "4-5", "--baud", "9600", "--json").stdout)
    assert [(row["address"], row["profile"], row["profiles"]) for row in rows] == [
        (5, "orbit-merret", ["orbit-merret"])
    ]
    assert (bench.sim.cut_silences, writes(bench)) == (0, [])


@pytest.mark.slow
def test_scan_across_bauds_prints_config_to_paste(stack, tmp_path):
    bench = Bench(stack, tmp_path, meter("a", 1) + meter("b", 2, extra="baud = 2400"), head=HEAD)
    pasted = tomllib.loads(scan(bench, "--addresses", "1,2", "--baud", "9600,2400", "--parity", "odd").stdout)
    assert pasted["bus"]["rs485"]["port"] == bench.server.port
    assert [(m["address"], m["baud"], m["parity"]) for m in pasted["meter"].values()] == [
        (1, 9600, "odd"),
        (2, 2400, "odd"),
    ]


@pytest.mark.parametrize(
    ("faults", "words"),
    [
        (["dead"], "Nothing answered"),
        (["dead", "echo"], "echo"),
        (["crc"], "Only garbage"),
        (["twin"], "two meters"),
    ],
)
@pytest.mark.slow
def test_scan_says_what_it_suspects(bench, faults, words):
    bench.set_faults(*faults)
    assert words in scan(bench, "--addresses", "1", "--baud", "9600", expect=None).stderr


@pytest.mark.slow
def test_read_shows_units_and_reasons(bench):
    shown = bench.run("read", "bore", "flow_rate", "flow_unit").stdout.split("\n")
    assert shown[0].endswith("gal/min")
    assert shown[1].split() == ["flow_unit", "1", "(gal/min)"]
    bench.set_faults("no-merge")
    assert len(json.loads(bench.run("read", "mains", "--json").stdout)) == 10
    bench.set_faults("swapped-crc")
    assert "swapped" in bench.run("read", "well", "level", expect=1).stdout
    assert 'did you mean "mains"' in bench.run("read", "main", expect=2).stderr
    assert not (bench.folder / "readings.db").exists()


def test_raw_read_shows_every_type_and_order(stack, tmp_path):
    bench = Bench(stack, tmp_path, meter("m", 7, extra='order = "CDAB"'), values=signature, head=HEAD)
    rows = json.loads(meterd("read", "--port", bench.server.port, "7", "--raw", "--table", "input", "--json").stdout)
    assert [row["CDAB"] for row in rows if row["type"] == "float32"] == [7001]
    assert "illegal data address" in bench.run("read", "m", "--raw", expect=1).stderr


@pytest.mark.slow
def test_ping_is_not_fooled_by_an_echo(bench):
    bench.set_faults("echo")
    assert "function 8" in bench.run("ping", "dam").stdout
    assert "a read of" in bench.run("ping", "bore").stdout
    bench.set_faults("echo", "dead")
    assert "did not answer" in bench.run("ping", "dam", expect=1).stderr


@pytest.mark.parametrize(
    ("what", "sent"),
    [
        ("mains demand_time 0", ["10 00 00 00 02 04 00 00 00 00"]),
        ("bore flow_unit l/sec", ["10 00 50 00 01 02 00 24"]),
        ("dam reading_config 0x14", ["06 00 12 00 14"]),
        ("dam setpoint_deadband 6800", ["06 00 21 1a 90"]),
        ("dam setpoint_1 1000", ["06 00 01 03 e8", "06 00 81 00 10"]),
        ("dam setpoint_1 -100", ["06 00 01 00 64", "06 00 81 00 90"]),
        ("well mode 2", ["06 00 0c 00 02"]),
        ("well limit 1", ["10 00 0e 00 02 04 3f 80 00 00"]),
        ("well tare 1", ["05 00 14 ff 00"]),
    ],
)
@pytest.mark.slow
def test_every_write_in_the_manuals(bench, what, sent):
    bench.run("write", "--yes", *what.split())
    assert writes(bench) == sent
    assert len(recorded(bench)) == 1


@pytest.mark.parametrize(
    ("what", "words"),
    [
        ("mains voltage_l1 1", "not marked writable"),
        ("mains demand_time 5", "takes only 0"),
        ("bore flow_unit furlongs", "not one of its settings"),
        ("dam filter 256", "above its max"),
        ("dam setpoint_1 1234567", "more digits"),
        ("well limit nan", "not a usable number"),
    ],
)
def test_bad_writes_never_reach_the_line(bench, what, words):
    assert words in bench.run("write", "--yes", *what.split(), expect=2).stderr
    assert bench.sim.requests == 0


def test_a_write_asks_first(bench):
    for answer in ("n\n", ""):
        assert "nothing was written" in bench.run("write", "well", "mode", "1", input=answer, expect=1).stderr
    assert not writes(bench)
    assert "to 1?" in bench.run("write", "well", "mode", "1", input="y\n").stdout
    assert len(writes(bench)) == 1


def test_half_a_write_is_said_clearly_and_not_repeated(bench):
    answer, second_steps = bench.sim.request, []

    def lose_the_second_step(wire, *rest, **keys):
        return second_steps.append(wire) or [] if wire[3] == 0x81 else answer(wire, *rest, **keys)

    bench.sim.request = lose_the_second_step
    assert "only the first of two" in bench.run("write", "--yes", "dam", "setpoint_1", "-100", expect=1).stderr
    assert len(second_steps) == 1
    assert "FAILED" in recorded(bench)[0]


def test_a_write_that_does_not_stick_is_a_fault(bench):
    bench.sim.meters[5]._write = lambda *_: None
    assert "reads back as" in bench.run("write", "--yes", "well", "limit", "99", expect=1).stderr


@pytest.mark.slow
def test_commands_go_through_the_running_daemon(bench):
    assert "not running" in bench.run("status", expect=1).stderr
    daemon = bench.started()
    assert stat.S_IMODE((bench.folder / "readings.db.sock").stat().st_mode) == 0o660
    assert "in use by another program" in scan(bench, "--addresses", "1", expect=1).stderr
    assert "as dam" in bench.run("scan", "--addresses", "3-4", "--baud", "9600").stdout
    assert " V\n" in bench.run("read", "mains").stdout
    assert not writes(bench)
    bench.run("write", "--yes", "bore", "flow_unit", "m³/h")
    before = daemon.rows("SELECT max(ts_ms) FROM readings")[0][0]
    daemon.wait_for_more(3, "point = 'flow_rate'")
    after_write = daemon.rows("SELECT ts_ms FROM events WHERE kind = 'write'")[0][0]
    units = "SELECT DISTINCT unit FROM readings WHERE point = 'flow_rate' AND ts_ms"
    assert daemon.rows(f"{units} > ?", max(before, after_write)) == [("m3/h",)]
    assert daemon.rows(f"{units} > 0 ORDER BY 1") == [("gal/min",), ("m3/h",)]
    assert bench.sim.cut_silences == 0


def test_status_tells_what_is_wrong(stack, tmp_path):
    folder = tmp_path / ("long" * 40)  # more than a socket's path may have
    folder.mkdir()
    bench = Bench(stack, folder, meter("good", 1) + meter("bad", 2, interval="50ms"), values=steady, head=HEAD)
    daemon = bench.started()
    assert "good: online" in bench.run("status").stdout
    bench.set_faults("swapped-crc@bad")
    wait_for(lambda: not daemon.status()["healthy"])
    report = json.loads(bench.run("status", "--json", expect=1).stdout)
    assert "swapped" in report["problems"][0]
    assert [(m["state"], m["faults"]["crc"] >= 3) for m in report["meters"]] == [("online", False), ("offline", True)]
    assert report["meters"][0]["response_ms"]["median"] >= 0
    assert 0 < report["buses"][0]["load"] <= 1


def test_a_meter_that_answers_but_gives_no_value_is_unhealthy(stack, tmp_path):
    daemon = Bench(stack, tmp_path, meter("m", 1, interval="50ms"), "not-available", head=HEAD).start()
    daemon.wait_for_event("rejected")
    assert "not available" in wait_for(lambda: daemon.status()["problems"])[0]


@pytest.mark.slow
def test_a_mistake_in_the_config_cuts_nobody_off(bench):
    sound = bench.config.read_text()
    bench.config.write_text(sound + "[meter.pasted]\naddress = 9")
    assert "uint16" in bench.run("read", "1", "--raw").stdout
    assert "has no points" in bench.run("read", "mains", expect=2).stderr
    bench.config.write_text(sound)
    daemon = bench.started()
    bench.config.write_text(sound + "interval = 5s")
    daemon.reload()
    daemon.wait_for_event("config_rejected")
    assert "new config was rejected" in bench.run("status").stdout
    assert "flow_rate" in bench.run("query", "bore").stdout
    assert "config has changed" in bench.run("read", "dam").stderr
    assert "nothing was written" in bench.run("write", "--yes", "well", "mode", "1", expect=2).stderr


def test_a_text_too_long_for_one_write_is_refused_before_anything_is_sent(stack, tmp_path):
    point = 'point.name = { table = "holding", register = 0, type = "text", registers = 124, writable = true }'
    bench = Bench(stack, tmp_path, meter("m", 1, (), extra=point))
    assert "123 registers at most" in bench.run("check").stderr
    assert "123 registers at most" in bench.run("write", "--yes", "m", "name", "x", expect=2).stderr
    assert not bench.sim.meters[1].writes


def test_a_tcp_meter_with_quirks_is_simulated_and_read(stack, tmp_path):
    head = bus(f"tcp://127.0.0.1:{free_port()}", timeout="1s")
    config = write_config(tmp_path, head + meter("m", 1))
    command = [*METERD, "simulate", "--config", config, "--fault", "tcp-unit"]
    simulator = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
    stack.callback(simulator.terminate)
    assert b"1 meters on tcp://" in simulator.stdout.readline()
    assert "`ignore_unit_id = true`" in meterd("read", "--config", config, "m", expect=1).stdout
    meterd("read", "--config", write_config(tmp_path, head + "ignore_unit_id = true\n" + meter("m", 1)), "m")


def test_scan_offers_a_median_for_an_ultrasonic_probe_and_the_line_works():
    name, line = "dyp-a02-rs485", site_of(bus() + meter("m", 9)).buses["rs485"]
    find = (Find(1, {"detail": ""}, Seen()), Recognition(Certainty.SURE, [name]))
    pasted = config_to_paste(Catalogue([loaded(name)]), line, [find])
    probe = site_of(bus() + pasted.replace("# point.", "point.")).meters["meter_1"]
    assert 5 in {point.spec.median for point in probe.stored_points}
