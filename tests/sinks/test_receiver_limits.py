"""Receivers that cannot take all that the usual ones can."""

import json
import time

import pytest

from meterd import Reading, SinkContext
from meterd.sinks.mqtt.sink import MqttOptions, MqttSink
from meterd.sinks.stores.influxdb import InfluxOptions, InfluxSink
from support.processes import Bench, deliver, wait_for
from support.receivers import StrictBroker
from support.servers import Mosquitto, VictoriaMetrics
from support.sites import meter, write_config


def mqtt(broker):
    return f'[sink.s]\ntype = "mqtt"\nhost = "127.0.0.1"\nport = {broker.port}\n'


def test_a_broker_that_retains_nothing_gets_history_and_state(stack, tmp_path):
    broker = stack.enter_context(Mosquitto("retain_available false"))
    daemon = Bench(stack, tmp_path, meter("m", 1, interval="100ms") + mqtt(broker)).started()
    wait_for(lambda: {"history", "state"} <= {topic.split("/")[2] for topic, _ in broker.messages("meterd/#")})
    assert not daemon.rows("SELECT * FROM events WHERE kind = 'sink_down'")


@pytest.mark.parametrize(("announces", "options"), [(True, {}), (False, {"max_in_flight": 5})])
def test_a_broker_with_a_limit_on_messages_in_flight_gets_a_backlog(stack, tmp_path, announces, options):
    broker = stack.enter_context(StrictBroker(most_in_flight=5, announces=announces))
    sink = MqttSink(MqttOptions(host="127.0.0.1", port=broker.port, **options), SinkContext("s", "g", tmp_path))
    deliver(sink, [Reading(n, "m", "p", n, "", False, "g") for n in range(120)])
    assert broker.topics.count("meterd/g/history/m/p") == 120


def test_a_meter_that_is_removed_while_meterd_and_home_assistant_are_down_goes(stack, tmp_path):
    broker = stack.enter_context(Mosquitto())
    bench = Bench(stack, tmp_path, meter("kept", 1) + meter("old", 2) + mqtt(broker))

    def topics_of_the_old_meter():
        return {topic for topic in broker.retained() if "/old" in topic}

    daemon = bench.started()
    wait_for(lambda: len(topics_of_the_old_meter()) == 5)
    configs = {topic for topic in topics_of_the_old_meter() if topic.endswith("/config")}
    daemon.stop()
    write_config(tmp_path, bench.head + meter("kept", 1) + mqtt(broker))
    bench.started()
    wait_for(lambda: not topics_of_the_old_meter())

    # Home Assistant removes only an entity whose config it has heard since its start.
    subscription = ("homeassistant/+/+/+/config", "-R", "--id", "home", "--disable-clean-session")
    broker.messages(*subscription, "-E", seconds=30)
    broker.publish("homeassistant/status", "online")
    heard = []
    wait_for(lambda: heard.extend(broker.messages(*subscription)) or {(topic, "") for topic in configs} <= set(heard))
    for config in configs:
        assert [bool(payload) for topic, payload in heard if topic == config] == [True, False]


def test_victoria_metrics_with_the_documented_flags_gets_old_rows_once_and_no_text(stack, tmp_path):
    server = stack.enter_context(VictoriaMetrics())
    long_ago = round(1000 * (time.time() - 400 * 86400))
    rows = [Reading(long_ago + 1000 * n, "m", "level", n / 4, "m", False, "g") for n in range(50)]
    text = Reading(long_ago, "m", "name", "pump", "", False, "g")
    sink = InfluxSink(InfluxOptions(url=server.url, database="site"), SinkContext("s", "g", tmp_path))
    deliver(sink, [text], rows[:30], rows[20:])
    wait_for(lambda: rows[-1].ts_ms in [ts_ms for series in server.export() for ts_ms in series["timestamps"]])
    (series,) = server.export()
    assert series["metric"]["point"] == "level", json.dumps(series)
    assert list(zip(series["timestamps"], series["values"], strict=True)) == [(r.ts_ms, r.value) for r in rows]
