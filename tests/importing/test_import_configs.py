"""Home Assistant and Telegraf configs, as people have them."""

import subprocess
import sys

import pytest

from support.importing import imported, refused, run

SENSOR = "- name: Zähler 1\n  slave: 2\n  address: 0x10\n  unit_of_measurement: m³\n"
POINT = {"zähler_1": {"table": "holding", "register": 16, "type": "int16", "unit": "m³"}}
HUB = "- name: hub\n  type: tcp\n  host: gateway\n  port: 502\n"


def indented(text, spaces):
    return "".join(" " * spaces + line for line in text.splitlines(keepends=True))


HUBS = HUB + "  sensors:\n" + indented(SENSOR, 4)


@pytest.mark.parametrize(
    "text",
    [
        "modbus:\n" + HUBS,
        "modbus:\n " + HUBS[1:],
        "homeassistant:\n  packages:\n    water:\n      modbus:\n" + indented(HUBS, 8),
        "water:\n  modbus:\n" + indented(HUBS, 4),
        HUBS,
        "sensors:\n" + SENSOR,
        indented(SENSOR, 6),
        f"```yaml\n{SENSOR}```\n",
        "sensor old:\n- platform: modbus\n  registers:\n" + indented(SENSOR.replace("address", "register"), 2),
    ],
)
def test_any_part_of_a_home_assistant_config(tmp_path, text):
    assert imported(tmp_path, "pasted.txt", text).points == POINT


def test_a_config_that_carries_over_whole_has_no_notes(tmp_path):
    assert imported(tmp_path, "c.yaml", HUBS).notes == ""


def test_serial_hubs_become_buses_and_device_addresses_meters(tmp_path):
    text = """
    modbus:
      - {name: RS485, type: serial, port: /dev/ttyUSB0, baudrate: 2400, bytesize: 8, parity: E, stopbits: 1,
         method: rtu, retries: 3, timeout: 60,
         sensors: [{name: a, address: 1}, {name: b, address: 2}, {name: b, address: 3, scan_interval: 0},
                   {name: c, address: 1, device_address: 250, state_class: total_increasing, unique_id: x},
                   {name: broken, address: 1, data_type: int24}],
         switches: [{name: Pump, address: 9}]}
      - {name: fast, type: serial, port: /dev/ttyUSB0, baudrate: 9600, parity: E, stopbits: 1,
         sensors: [{name: d, address: 1, slave: 5, scan_interval: 2}]}
    """
    result = imported(tmp_path, "c.yaml", text)
    assert result.toml["bus"] == {"rs485": {"port": "/dev/ttyUSB0", "baud": 2400, "parity": "even", "stop_bits": 1}}
    meters = {name: {k: v for k, v in meter.items() if k != "point"} for name, meter in result.toml["meter"].items()}
    shared = {"bus": "rs485", "silence": "30ms", "interval": "15s"}
    assert meters == {
        "rs485_1": shared | {"address": 1},
        "rs485_250": shared | {"address": 250, "max_address": 250},
        "fast": shared | {"address": 5, "baud": 9600, "timeout": "3s", "interval": "2s"},
    }
    assert result.points["b_3"]["interval"] == "3600s"
    assert result.points["c"]["counter"]
    for told in ('left out: "Pump"', 'left out: "broken": data_type', "key retries", "key unique_id", "timeout: must"):
        assert told in result.notes


def test_includes_and_secrets_are_followed(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "secrets.yaml").write_text("host: 192.0.2.1\nunit: 2\nwifi: hunter2\n")
    (tmp_path / "parts/a.yaml").write_text(SENSOR.replace("slave: 2", "slave: !secret unit"), encoding="utf-8")
    (tmp_path / "parts/b.yaml").write_text("- {name: x, address: !secret wifi}")
    (tmp_path / "broken.yaml").write_text("{{{")
    hub = HUB.replace("gateway", "!secret host") + "  sensors: !include_dir_merge_list parts/\n"
    (tmp_path / "modbus.yaml").write_text(hub)
    result = imported(tmp_path, "configuration.yaml", "automation: !include broken.yaml\nmodbus: !include modbus.yaml")
    assert (result.points, result.toml["meter"]["hub"]["address"]) == (POINT, 2)
    assert result.toml["bus"]["hub"]["port"] == "tcp://192.0.2.1:502"
    assert 'left out: "x": address is not a number' in result.notes
    assert "hunter2" not in result.text + result.notes


@pytest.mark.parametrize(
    ("text", "missing"),
    [
        (HUBS.replace("gateway", "!secret plc_host"), "plc_host"),
        (HUBS.replace("gateway", "!env_var PLC"), "PLC"),
        (HUBS.replace("slave: 2", "slave: !secret plc_unit"), "plc_unit"),
        (HUBS.replace("type: tcp", "type: pigeon") * 2, "type"),
        (HUBS.replace("slave: 2", "slave: 0").replace("type: tcp", "type: rtuovertcp"), "broadcast"),
        (HUB + "  sensors: !include gone.yaml", "gone.yaml"),
        ("modbus: !include gone.yaml", "gone.yaml"),
    ],
)
def test_what_is_missing_becomes_a_marked_placeholder(tmp_path, text, missing):
    result = imported(tmp_path, "c.yaml", text)
    assert any("FILL IN" in line and missing in line for line in result.text.splitlines())
    assert any(line.startswith("fill in") and missing in line for line in result.notes.splitlines())


def test_a_key_given_twice_is_reported(tmp_path):
    result = imported(
        tmp_path, "c.yaml", HUB + "  sensors: [{name: lost, address: 1}]\n  sensors:\n" + indented(SENSOR, 4)
    )
    assert result.points == POINT
    assert "left out: c.yaml line 5: sensors is given again" in result.notes


def test_names_stay_text(tmp_path):
    result = imported(tmp_path, "c.yaml", r'- {name: "a\"]\n[sink.x]\e", address: 1, slave: !secret "b\n[web]"}')
    assert (list(result.toml), list(result.points)) == (["bus", "meter"], ["a_sink_x"])
    assert "\x1b" not in result.text + result.notes


ALIAS_BOMB = "a0: &a0 [x]\n" + "".join(f"a{n}: &a{n} [{f'*a{n - 1}, ' * 9}]\n" for n in range(1, 12))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ALIAS_BOMB, "too large once its aliases"),
        ("modbus: &a [*a]", "an alias contains itself"),
        ("modbus: !include c.yaml", "in a circle"),
        ("#" * 2_000_001, "larger than 2 MB"),
        ("modbus:\n\t- password: hunter2", "line 2: not valid YAML"),
        ("modbus: !!python/name:os.system", "not valid YAML"),
        ("light: []", "no Modbus value"),
    ],
    ids=range(7),
)
def test_yaml_that_cannot_be_used(tmp_path, content, message):
    error = refused(tmp_path, "c.yaml", content)
    assert message in error
    assert "hunter2" not in error


TELEGRAF = """
[agent]
  interval = "1m"
[[outputs.influxdb_v2]]
  token = hunter2 "not even TOML"
[[inputs.modbus]]
  name = "Pump house"
  controller = "file:///dev/ttyUSB0"
  baud_rate = ${BAUD:-4800}
  busy_retries = 2
  configuration_type = "request"
  coils = [{ name = "unused", address = [1] }]
  [[inputs.modbus.request]]
    slave_id = ${UNIT}
    register = "input"
    fields = [{ address = 0, name = "volts", type = "INT16", scale = 0.1 }, { address = 1, name = "gap", omit = true }]
    tags = { phase = "L1" }
  [[inputs.modbus.request]]
    slave_id = ${UNIT}
    register = "input"
    fields = [{ address = 2, name = "volts", type = "INT16" }]
    [inputs.modbus.request.tags]
      phase = "L2"
  [inputs.modbus.workarounds]
    pause_between_requests = "50ms"
    one_request_per_field = true
"""


def test_a_whole_telegraf_config(tmp_path):
    result = imported(tmp_path, "telegraf.conf", TELEGRAF)
    line = {"port": "/dev/ttyUSB0", "baud": 4800, "parity": "even", "stop_bits": 1, "timeout": "1s"}
    assert result.toml["bus"] == {"pump_house": line}
    meter = result.toml["meter"]["pump_house"]
    assert (meter["address"], meter["interval"], meter["silence"]) == (247, "60s", "50ms")
    shared = {"table": "input", "type": "int16", "alone": True}
    assert result.points == {"l1_volts": shared | {"register": 0, "scale": 0.1}, "l2_volts": shared | {"register": 2}}
    for told in ("variable UNIT", '"gap"', "coils, which Telegraf ignores", "outputs.influxdb_v2", "busy_retries"):
        assert told in result.notes
    assert "hunter2" not in result.text + result.notes


@pytest.mark.parametrize(
    "text",
    [
        'input_registers = [{ name = "a", byte_order = "AB", data_type = "INT16", scale = "1.0", address = [3] }]',
        '[[inputs.modbus.metric]]\nfields = [{ name = "a", register = "input", type = "INT16", address = 3 }]',
        'slave_id = 1\n[[inputs.modbus.request]]\nregister = "input"\nfields = [{name="a", type="INT16", address=3}]',
    ],
)
def test_telegraf_fragments(tmp_path, text):
    assert imported(tmp_path, "pasted", text).points == {"a": {"table": "input", "register": 3, "type": "int16"}}


def test_telegraf_doubts_are_told(tmp_path):
    text = """holding_registers = [
      { name = "slip", byte_order = "ABCD", data_type = "INT32", scale = 1.0, address = [19012, 19001] },
      { name = "either", byte_order = "ABCD", data_type = "FLOAT32", scale = 1.0, address = [1, 2] },
      { name = "cut", byte_order = "AB", data_type = "INT16", scale = 0.1, address = [3] },
    ]"""
    notes = imported(tmp_path, "t.conf", text).notes
    for told in ('left out: "slip": the addresses', 'assumed: "either": FLOAT32', 'differs: "cut": Telegraf cuts'):
        assert told in notes


def test_standard_input():
    assert "zähler_1" in run("import", "-", input=SENSOR).stdout


def test_without_the_extra_only_import_fails_and_it_names_the_cure():
    program = (
        "import sys; sys.modules.update(yaml=None, tomlkit=None); import meterd.service.daemon, meterd.cli as cli;"
        "assert not any('importing' in name for name in sys.modules); cli.main()"
    )
    done = subprocess.run([sys.executable, "-c", program, "import", "x"], capture_output=True, text=True, check=False)
    assert done.returncode == 2
    assert "pip install '.[import]'" in done.stderr


def test_a_hub_over_udp_is_carried_over(tmp_path):
    assert 'port = "udp://gateway' in imported(tmp_path, "c.yaml", HUBS.replace("type: tcp", "type: udp")).text
