import codecs

import pytest

from meterd.config.load import load_site
from meterd.inputs.durations import parse_duration
from meterd.inputs.problems import ConfigError
from meterd.modbus.framing import ASCII, RTU, TCP
from support.processes import meterd
from support.sites import ROOT, bus, meter, profiled, site_of, write_config

EXAMPLE = (ROOT / "config.example.toml").read_text(encoding="utf-8")
POINT = bus() + "[meter.m]\naddress = 1\n[meter.m.point.p]\n"
WORD = POINT + 'table = "holding"\nregister = 0\ntype = "uint16"\n'


def problems(text):
    with pytest.raises(ConfigError) as raised:
        site_of(text)
    return raised.value.problems


def test_all_problems_are_reported_at_once(tmp_path):
    text = (
        bus(extra='partiy = "even"')
        + profiled("a", 1, "integra-200")
        + profiled("b", 1, "spr", "soon", 'points = ["volatge_l1"]\nstop_bits = 3')
        + '[sink.s]\ntype = "jsonll"\n[web]\nlisten = "a:b"'
    )
    lines = meterd("check", "--config", write_config(tmp_path, text), expect=2).stderr.splitlines()
    expected = {
        "bus.rs485.partiy": 'did you mean "parity"?',
        "meter.a.profile": 'did you mean "integra-2000"?',
        "meter.b.address": "meter a has 1 too",
        "meter.b.interval": "not a duration",
        "meter.b.points": 'did you mean "voltage_l1"?',
        "meter.b.stop_bits": "from 1 to 2",
        "sink.s.type": 'did you mean "jsonl"?',
        "web.listen": "not an address",
    }
    assert len(lines) == len(expected)
    for key, words in expected.items():
        assert any(line.startswith(f"error: {key}: ") and words in line for line in lines), key


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "bus: is missing"),
        ('[bus]\nport = "x"', "a bus needs a name"),
        ("[[meter]]\naddress = 1", "meter: must be a table"),
        (bus() + "[meter.m]\nadress = 1", 'did you mean "address"'),
        (bus() + meter("m", 0), "broadcast"),
        (bus() + meter("m", "true"), "not a number"),
        (bus() + profiled("m", 200, "omega-inf-b"), "from 1 to 199"),
        (bus() + profiled("m", 1, "abb-processmaster"), "has no points"),
        (bus() + profiled("m", 1, "spr", extra="max_registers = 1"), "takes 2"),
        (bus() + profiled("m", 1, "spr", extra="point.x.register = 3"), "splits a value"),
        (bus() + profiled("m", 1, "spr", extra="point.voltage_1.max = 3"), 'did you mean "voltage_l1"'),
        (bus() + profiled("m", 1, "none.toml"), "cannot be read"),
        (bus() + meter("m", 1, extra="timeout = 500"), 'write "500ms"'),
        (bus() + meter("m", 1, interval="-5s"), "not a duration"),
        (bus() + meter("m", 1, extra='bus = "rs458"'), 'did you mean "rs485"'),
        (bus() + '[bus.b]\nport = "b"\n' + meter("m", 1), "needed with several buses"),
        (bus() + '[bus.b]\nport = "./line"\n', "one master"),
        (bus(port="ftp://x") + meter("m", 1), "tcp://host:502"),
        (bus(extra="dial_in = true") + meter("m", 1), "a port to be called at"),
        (bus("rtu+tcp://0.0.0.0:5001", extra="dial_in = true") + meter("m", 1), "would take any caller"),
        (bus("rtu+tcp://host:5001", extra='allow = "10.0.0.0/8"') + meter("m", 1), "`dial_in = true` only"),
        (bus(extra='registration = "hex:123"') + meter("m", 1), "two digits"),
        (bus() + "[meter.m]\ninterval = 5s", "in quotes"),
        (bus() + "[meter.m]\nprofile = “spr”", "straight quotes"),
        (bus() + meter("m", 1) + meter("m", 2), "appears twice"),
        (bus() + '[meter.m]\npoint.p.unit = "m"\n[meter.m.point.p]\nscale = 2', "must all be in one place"),
        (POINT + 'formula = "32,5 - 1"', "write decimals with a point"),
        (POINT + 'table = "input"\nregister = 300001\ntype = "int16"', "register = 0"),
        (POINT + 'table = "input"\nregister = 65535\ntype = "int32"', "past the last address"),
        (POINT + 'table = "input"\nregister = 0\ntype = "flaot32"', 'did you mean "float32"'),
        (POINT + "register = 0", "table: is missing"),
        (WORD + "scale = 0", "scale"),
        (WORD + "scale = nan", "not a usable number"),
        (WORD + "min = 5\nmax = 1", "swap them"),
        (WORD + "bit = 16", "bits 0 to 15"),
        (WORD + "invalid = 70000", "cannot occur"),
        (WORD + 'unit = "m"\nconvert_to = "L/s"', "m is length"),
        (WORD + 'unit_from = "p2"', "unit_from"),
        (WORD + 'formula = "1"', "does not go with a formula"),
        (WORD + '[meter.m.point.f]\nformula = "pp + 1"', 'did you mean "p"'),
        (WORD + '[meter.m.point.f]\nformula = "n.p"', 'unknown meter "n"'),
        (POINT + 'formula = "q"\n[meter.m.point.q]\nformula = "p"', "m.p -> m.q -> m.p"),
        (WORD + '[history]\nmax_size = "lots"', "not a size"),
    ],
)
def test_each_mistake_names_its_cure(text, words):
    assert words in "\n".join(problems(text))


def test_a_syntax_error_does_not_quote_the_line():
    assert "hunter2" not in problems("[sink.s]\npassword = hunter2")[0]


@pytest.mark.parametrize("register", [30001, 40001])
def test_manual_numbering_gets_a_hint(register):
    (warning,) = site_of(bus() + meter("m", 1, [register])).warnings
    assert "wire address" in warning
    assert "register = 0" in warning


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + EXAMPLE.encode(),
        EXAMPLE.encode("utf-16"),
        EXAMPLE.encode("utf-16-be"),
        EXAMPLE.encode("cp1252"),
        EXAMPLE.replace("\n", "\r\n").encode(),
        EXAMPLE.replace("\n", "\r").encode(),
        EXAMPLE.replace(" = ", "\xa0= ").encode(),
        EXAMPLE.replace('"input"', '"Input"').replace("int16", "INT16").replace("baud =", "Baud =").encode(),
        EXAMPLE.replace('"5s"', '"5 s"').replace('"10s"', "10").replace('"1min"', '"60 Seconds"').encode(),
    ],
    ids=range(9),
)
def test_files_as_people_save_them(tmp_path, saved):
    clean = load_site(write_config(tmp_path, EXAMPLE))
    clean.path.write_bytes(saved)
    assert load_site(clean.path) == clean
    assert clean.meters["room"].specs["temperature"].unit == "°C"


def test_another_code_page_is_never_guessed_but_may_fill_comments(tmp_path):
    path, comment = tmp_path / "site.toml", "# скважина\n"
    path.write_bytes((comment + WORD).encode("cp1251"))
    assert load_site(path).meters
    path.write_bytes((comment + WORD + 'unit = "м"').encode("cp1251"))
    with pytest.raises(ConfigError, match="line 13 is neither UTF-8 nor Windows-1252"):
        load_site(path)


@pytest.mark.parametrize(("text", "seconds"), [("5min", 300), ("1h 30m", 5400), (0.5, 0.5), ("60ms", 0.06), ("0s", 0)])
def test_durations(text, seconds):
    assert parse_duration(text) == seconds


def test_serial_settings_come_from_the_meter_then_the_bus_then_the_profile():
    abb = meter("abb", 1, extra='profile = "abb-processmaster"') + profiled("sdm", 2, "eastron-sdm120")
    for bus_keys, expected in (("", ["9600 8O1", "2400 8N1"]), ('baud = 4800\nparity = "E"', ["4800 8E1"] * 2)):
        site = site_of(
            f'[bus.b]\nport = "x"\n{bus_keys}\n{abb}' + meter("own", 3, extra='baud = 1200\nparity = "none"')
        )
        assert [str(m.access.serial) for m in site.meters.values()] == [*expected, "1200 8N1"]


def test_a_short_bus_timeout_does_not_cut_what_a_profile_needs():
    site = site_of(bus(timeout="50ms") + meter("abb", 1, extra='profile = "abb-processmaster"'))
    assert site.meters["abb"].access.timeout > 0.2


def test_links():
    for port, extra, framing, endpoint in (
        ("tcp://gateway", "", TCP, ("gateway", 502)),
        ("RTU+TCP://[::1]:4001", "", RTU, ("::1", 4001)),
        ("/dev/ttyS0", 'framing = "ASCII"', ASCII, None),
    ):
        found = site_of(bus(port, extra=extra) + meter("m", 1)).buses["rs485"].port
        assert (found.framing, found.endpoint) == (framing, endpoint)


def test_paths_start_at_the_configs_folder(tmp_path):
    (tmp_path / "mine.toml").write_text('extends = "xy-md02"\n[point]\ntemperature.scale = 0.01\n')
    site = load_site(write_config(tmp_path, bus() + profiled("m", 1, "mine.toml") + '[history]\npath = "a/b.db"'))
    assert site.history.path == tmp_path / "a/b.db"
    assert [float(point.spec.scale) for point in site.meters["m"].points.values()] == [0.01, 0.1]


def test_a_bad_profile_names_its_file_and_key(tmp_path):
    (tmp_path / "mine.toml").write_text('silense = "1ms"\n[point.x]\nregister = 1\n')
    with pytest.raises(ConfigError) as raised:
        load_site(write_config(tmp_path, bus() + profiled("m", 1, "mine.toml")))
    assert [problem.split(": ")[:2] for problem in raised.value.problems] == [
        [str(tmp_path / "mine.toml"), key] for key in ("silense", "point.x.table")
    ]


def test_check_prints_the_plan_and_warns_when_it_cannot_fit(tmp_path):
    shown = meterd("check", "--config", ROOT / "config.example.toml")
    assert "function 4  input 0-7" in shown.stdout
    assert "% of the line" in shown.stdout
    assert not shown.stderr
    crowded = write_config(tmp_path, bus() + profiled("m", 1, "integra-2000", "100ms") + '[web]\nlisten = "0.0.0.0:80"')
    warnings = meterd("check", "--config", crowded).stderr
    assert "cannot fit" in warnings
    assert "set web.token" in warnings
