"""The sinks against real mosquitto, InfluxDB and PostgreSQL."""

import json
import re

import pytest

from meterd.model import Reading
from meterd.sinks.mqtt.homeassistant import sensor_fields
from support.histories import Ledger
from support.processes import Bench, Counting, wait_for
from support.servers import InfluxDB, Mosquitto, PostgreSQL
from support.sites import bus, meter, profiled, site_of, steady, write_config

TUF_POINTS = site_of(bus() + profiled("m", 1, "tuf-2000m")).meters["m"].specs
ODD_NAME = "it's, a=b \"/+#"
METERS = (
    meter("m", 1, (0, 2), "50ms")
    + f"""
[meter.{json.dumps(ODD_NAME)}]
address = 2
interval = "200ms"
point.name = {{ table = "input", register = 0, type = "text", registers = 4 }}
point.big = {{ table = "input", register = 4, type = "uint64", unit = "m³ / h" }}
"""
)


def bench_with(stack, folder, sink):
    counting, fixed = Counting(), {"name": 'a"b\\, ;', "big": 2**53 + 1}
    bench = Bench(
        stack, folder, METERS + "[sink.out]\n" + sink, values=lambda m, p: fixed.get(p.name) or counting(m, p) / 4
    )
    write_config(folder, 'gateway = "shed 1"\n' + bench.config.read_text())
    return bench


def wait_until_drained(daemon):
    goal = daemon.count()
    wait_for(lambda: daemon.rows("SELECT seq FROM cursors")[0][0] > goal)


def through_an_outage_and_a_kill(bench, server):
    """Returns every stored row, as a sink should have it."""
    daemon = bench.started()
    daemon.wait_for_more(20)
    wait_until_drained(daemon)
    server.stop()
    daemon.wait_for_event("sink_down")
    daemon.wait_for_more(40)
    assert daemon.status()["sinks"][0]["backlog"] >= 40
    daemon.kill()
    daemon = bench.started()
    server.start()
    wait_until_drained(daemon)
    daemon.kill()
    daemon = bench.started()
    daemon.stop()
    while daemon.rows("SELECT seq FROM cursors")[0][0] <= daemon.count():  # a stall cut its last delivery short
        daemon = bench.started()
        daemon.stop()
    return sorted(daemon.rows("SELECT ts_ms, meter, point, value, unit FROM readings"))


def exact(row):
    return row["value"] if row["text"] is None else row["text"] if row["value"] is None else int(row["text"])


@pytest.mark.slow
def test_influxdb_gets_every_row(stack, tmp_path):
    server = stack.enter_context(InfluxDB())
    bench = bench_with(stack, tmp_path, f'type = "influxdb"\nurl = "{server.url}"\ndatabase = "site"')
    daemon = bench.started()
    assert "database not found" in daemon.wait_for_event("sink_down")
    daemon.stop()
    server.query("CREATE DATABASE site")
    stored = through_an_outage_and_a_kill(bench, server)
    rows = server.query("SELECT * FROM readings WHERE gateway = 'shed 1'")
    assert sorted((r["time"], r["meter"], r["point"], exact(r), r["unit"] or "") for r in rows) == stored


def test_rows_older_than_influxdb_keeps_are_passed_without_halving(stack, tmp_path):
    server = stack.enter_context(InfluxDB())
    server.query("CREATE DATABASE site WITH DURATION 1d")
    with Ledger(tmp_path / "readings.db") as ledger:
        for step in range(500):
            ledger.add(1_000_000_000_000 + step, step)
    sink = f'type = "influxdb"\nurl = "{server.url}"\ndatabase = "site"\nstart = "beginning"'
    daemon = bench_with(stack, tmp_path, sink).started()
    wait_for(lambda: server.query("SELECT * FROM readings"))
    daemon.stop()
    assert len(daemon.rows("SELECT * FROM events WHERE kind = 'sink_refused'")) == 1


@pytest.mark.slow
def test_postgres_gets_every_row(stack, tmp_path):
    server = stack.enter_context(PostgreSQL())
    bench = bench_with(stack, tmp_path, f'type = "postgres"\nurl = "{server.url}"\ntable = "a\\"; DROP x"')
    stored = through_an_outage_and_a_kill(bench, server)
    rows = server.query('SELECT (extract(epoch FROM time) * 1000)::bigint AS ms, * FROM "a""; DROP x"')
    assert sorted((r["ms"], r["meter"], r["point"], exact(r), r["unit"]) for r in rows) == stored
    assert {row["gateway"] for row in rows} == {"shed 1"}


def test_rows_that_postgres_refuses_are_recorded_and_passed(stack, tmp_path):
    server = stack.enter_context(PostgreSQL())
    server.execute(
        """CREATE TABLE readings (time timestamptz, gateway text, meter text, point text,
           value float8 CHECK (value <> 2.5), text text, unit text, UNIQUE (gateway, meter, point, time))"""
    )
    daemon = bench_with(stack, tmp_path, f'type = "postgres"\nurl = "{server.url}"').started()
    assert "= 2.5" in daemon.wait_for_event("sink_refused")
    daemon.stop()
    delivered = daemon.rows("SELECT seq - 1 FROM cursors")[0][0]
    assert server.query("SELECT count(*) FROM readings") == [{"count": delivered - 1}]


def test_mqtt_gets_every_row(stack, tmp_path):
    server = stack.enter_context(Mosquitto())
    subscription = ("meterd/+/history/#", "--id", "archive", "--disable-clean-session")
    server.messages(*subscription, "-E", seconds=30)
    stored = through_an_outage_and_a_kill(
        bench_with(stack, tmp_path, f'type = "mqtt"\nhost = "127.0.0.1"\nport = {server.port}'), server
    )
    received = set()

    def has_all():
        rows = [json.loads(payload) for _, payload in server.messages(*subscription)]
        received.update((r["ts_ms"], r["meter"], r["point"], r["value"], r["unit"]) for r in rows)
        return len(received) >= len(stored)

    wait_for(has_all)
    assert sorted(received) == stored


def test_home_assistant_over_tls_with_a_password(stack, tmp_path):
    server = stack.enter_context(Mosquitto())
    sink = (
        f'[sink.ha]\ntype = "mqtt"\nhost = "127.0.0.1"\nport = {server.tls_port}\n'
        f'ca_file = "{server.folder}/cert.pem"\n'
        'username = "gateway"\npassword = { env = "BROKER_PASSWORD" }\n'
    )
    mains = profiled("mains", 1, "integra-2000", extra="point.power.alarm_high = 1")
    bench = Bench(stack, tmp_path, mains + profiled('"bore/1"', 2, "soundwater", "100ms") + sink, values=steady)
    bench.head = 'gateway = "g"\n' + bench.head
    write_config(tmp_path, 'gateway = "g"\n' + bench.config.read_text())
    server.messages("meterd/g/alarms", "--id", "pager", "--disable-clean-session", "-E", seconds=30)
    refused = bench.started(env={"BROKER_PASSWORD": "wrong-s3cret"})
    refused.wait_for_event("sink_down")
    refused.stop()
    daemon = bench.started(env={"BROKER_PASSWORD": "s3cret-mqtt"})

    def configs(retained):
        return [json.loads(payload) for topic, payload in retained.items() if topic.endswith("/config")]

    def has_every_value():
        retained = server.retained()
        states = [json.loads(payload) for topic, payload in retained.items() if "/state/" in topic]
        is_whole = len(configs(retained)) == 18 and retained.get("meterd/g/status") == "online"
        return is_whole and all(state["value"] is not None for state in states) and retained

    retained = wait_for(has_every_value)
    by_name = {config["name"]: config for config in configs(retained)}
    for name, expected in (("Energy import", ("energy", "kWh")), ("Volume total", ("water", "m³"))):
        config = by_name[name]
        assert (config["device_class"], config["unit_of_measurement"], config["state_class"]) == (
            *expected,
            "total_increasing",
        )
        state = json.loads(retained[config["state_topic"]])
        assert state["running_total"] == state["value"] > 0
        assert "value_json.running_total" in config["value_template"]
        assert [retained[entry["topic"]] for entry in config["availability"]] == ["online", "online"]
    assert all(re.fullmatch(r"homeassistant/\w+/[\w-]+/[\w-]+/config", t) for t in retained if t.endswith("/config"))
    alarms = wait_for(lambda: server.messages("meterd/g/alarms", "--id", "pager", "--disable-clean-session"))
    assert json.loads(alarms[0][1])["kind"] == "alarm_high"

    bench.set_faults("swapped-crc@bore/1")
    wait_for(lambda: server.retained().get("meterd/g/status/bore%2F1") == "offline")
    assert json.loads(server.retained()["meterd/g/state/bore%2F1/flow_rate"])["value"] is None
    daemon.kill()
    wait_for(lambda: server.retained()["meterd/g/status"] == "offline")
    write_config(tmp_path, bench.head + mains + sink)
    bench.started(env={"BROKER_PASSWORD": "s3cret-mqtt"})
    wait_for(lambda: len(configs(server.retained())) == 13)
    assert "s3cret" not in refused.log + daemon.log


def test_a_change_of_unit_empties_the_state_before_the_config_and_the_value_follow(stack, tmp_path):
    server = stack.enter_context(Mosquitto())
    point = 'point.p = { table = "input", register = 0, type = "uint16", unit = "m3", counter = true }'
    text = meter("m", 1, (), "50ms", point) + f'[sink.s]\ntype = "mqtt"\nhost = "127.0.0.1"\nport = {server.port}'
    bench = Bench(stack, tmp_path, text, values=lambda *_: 5)
    daemon = bench.started()
    wait_for(lambda: '"running_total": 5' in str(server.retained()))
    subscription = ("#", "-R", "--id", "all", "--disable-clean-session")
    server.messages(*subscription, "-E", seconds=30)
    write_config(tmp_path, bench.head + text.replace("true }", 'true, convert_to = "L" }'))
    daemon.reload()
    wait_for(lambda: '"running_total": 5000' in str(server.retained()))
    seen = [
        json.loads(payload).get("unit_of_measurement") or json.loads(payload)["running_total"]
        for topic, payload in server.messages(*subscription)
        if topic.endswith(("/state/m/p", "/m-p/config"))
    ]
    assert seen[seen.index("L") - 1 :][:3] == [None, "L", 5000]


def test_backlog_is_never_the_current_state(stack, tmp_path):
    server, counting = stack.enter_context(Mosquitto()), Counting()
    bench = Bench(stack, tmp_path, meter("m", 1, interval="20ms"), values=counting)
    daemon = bench.started()
    daemon.wait_for_more(30)
    daemon.stop()
    before = counting.served
    subscription = ("meterd/#", "--id", "all", "--disable-clean-session")
    server.messages(*subscription, "-E", seconds=30)
    sink = f'[sink.s]\ntype = "mqtt"\nhost = "127.0.0.1"\nport = {server.port}\nstart = "beginning"'
    write_config(tmp_path, bench.config.read_text() + sink)
    daemon = bench.started()
    wait_until_drained(daemon)
    daemon.stop()
    messages = server.messages(*subscription, seconds=2)
    history, states = (
        [json.loads(p)["value"] for t, p in messages if f"/{kind}/m/" in t] for kind in ("history", "state")
    )
    assert history[0] == 1
    assert min(filter(None, states)) > before


@pytest.mark.parametrize(
    ("point", "unit", "counter", "expected"),
    [
        ("voltage_l1", "V", False, ("voltage", "V", "measurement")),
        ("reactive_power", "VAr", False, ("reactive_power", "var", "measurement")),
        ("apparent_energy", "kVAh", True, (None, "kVAh", "total_increasing")),
        ("energy_net", "kWh", False, ("energy", "kWh", "total")),
        ("flow_rate", "l/min", False, ("volume_flow_rate", "L/min", "measurement")),
        ("volume", "m3", False, ("volume_storage", "m³", "measurement")),
        ("volume_total", "gal", True, ("water", "gal", "total_increasing")),
        ("power_factor_l1", "", False, ("power_factor", None, "measurement")),
        ("odd", "widgets", False, (None, "widgets", "measurement")),
    ],
)
def test_classes_and_units_that_home_assistant_accepts(point, unit, counter, expected):
    fields = sensor_fields(Reading(0, "m", point, 1.0, unit, counter))
    assert tuple(map(fields.get, ("device_class", "unit_of_measurement", "state_class"))) == expected


@pytest.mark.parametrize("point", [name for name in TUF_POINTS if re.search("today|day|month|year", name)])
def test_the_tufs_volumes_of_a_day_or_month_are_totals(point):
    fields = sensor_fields(Reading(0, "m", point, 1.0, "m3", TUF_POINTS[point].is_total))
    assert (fields["device_class"], fields["state_class"]) == ("water", "total_increasing")


def test_a_unit_that_home_assistant_lacks_is_converted():
    fields = sensor_fields(Reading(0, "m", "volume_total", 1.0, "ML", True))
    assert (fields["unit_of_measurement"], "running_total * 1000.0" in fields["value_template"]) == ("m³", True)
