"""The names of coded states, wherever a value is shown."""

import json

from meterd.sinks.mqtt.topics import Topics
from support.fake_line import FakeSite
from support.histories import HOUR, MIDNIGHT, Ledger
from support.processes import meterd
from support.sites import bus, site_of

PUMP = """
[meter.pump]
address = 1
interval = "1s"
point.speed = { table = "input", register = 1, type = "uint16" }
[meter.pump.point.mode]
table = "input"
register = 0
type = "uint16"
codes = { 1 = "=running", 2 = "Störung" }
alarm_high = 1
"""


def test_query_names_states_without_the_config(tmp_path):
    path = tmp_path / "readings.db"
    # The second start corrects a name, and by the third the meter has left the config.
    for hour, text in enumerate([PUMP.replace("Störung", "slip"), PUMP, PUMP.replace("pump", "other")]):
        with Ledger(path, codes=site_of(bus() + text).history.codes) as ledger:
            ledger.add(MIDNIGHT + hour * HOUR, [2, 1, 9][hour], "mode", "", meter="pump")
            ledger.add(MIDNIGHT + hour * HOUR, 1, "speed", "", meter="pump")
            ledger.settle()

    def query(*arguments):
        return meterd("query", "--db", path, *arguments).stdout

    rows = json.loads(query("pump", "--format", "json"))
    assert [row["meaning"] for row in rows] == ["Störung", None, "=running", None, None, None]
    hours = query("pump.mode", "--every", "1h", "--format", "csv").splitlines()
    assert [line.rpartition(",")[2] for line in hours] == ["meaning", "Störung", "'=running", ""]
    assert "meaning" not in query("pump.speed")


def test_mqtt_and_alarms_name_the_present_state():
    site = FakeSite(bus() + PUMP, values=lambda *_: 2).run(0.5)

    def published():
        messages = Topics("meterd", "g", "ha").messages(site.pipeline.state().meters[0])
        return {topic: json.loads(text) for topic, text in messages if text.startswith("{")}

    told = published()
    assert told["meterd/g/state/pump/mode"].items() >= {"value": 2, "meaning": "Störung"}.items()
    assert "meaning" not in told["meterd/g/state/pump/speed"]
    number, name = (told[f"ha/sensor/meterd_g/pump-{entity}/config"] for entity in ("mode", "mode-state"))
    assert number["unique_id"] != name["unique_id"]
    assert "state_class" not in name  # Home Assistant refuses text from a sensor that has one
    assert site.events[0].detail == 'pump.mode shows "Störung"'
    site.set_faults("exception")
    site.run(1)
    assert published()["meterd/g/state/pump/mode"]["meaning"] is None
