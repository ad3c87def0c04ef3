"""The status document in Prometheus's text format."""

from collections.abc import Iterator
from typing import Any

_HELP = {
    "healthy": "1 while the site has no problem.",
    "problem": "1 for each problem, by its kind and subject.",
    "notice": "1 for each notice, and each problem that is silenced.",
    "value": "The present value of a point, in the unit of its label. Absent while the point has none.",
    "value_age_seconds": "Time since the last good reading of a point.",
    "alarm": "1 for each raised alarm.",
    "meter_up": "1 while the meter answers.",
    "polls_total": "Requests sent to the meter.",
    "faults_total": "Faults by cause.",
    "response_seconds": "Median response time over the last replies.",
    "bus_up": "1 while the port is open.",
    "bus_load_ratio": "Share of the last minute that the line was in use.",
    "bus_slowdown_ratio": "How many times slower than configured the points are polled.",
    "history_up": "1 while the history can be written.",
    "history_buffered_readings": "Readings waiting to be committed.",
    "history_dropped_readings_total": "Readings dropped because the buffer was full.",
    "sink_up": "1 while the sink delivers.",
    "sink_backlog_readings": "Stored readings that the sink has yet to acknowledge.",
}
_ESCAPES = str.maketrans({"\\": "\\\\", '"': '\\"', "\n": "\\n"})


def _samples(status: dict[str, Any]) -> Iterator[tuple[str, dict[str, str], float]]:
    yield "healthy", {}, int(status["healthy"])
    for problem in status["problem_details"]:
        name = "notice" if problem["is_notice"] or problem["is_silenced"] else "problem"
        yield name, {key: problem[key] for key in ("kind", "subject")}, 1
    for alarm in status["alarms"]:
        yield "alarm", {key: alarm[key] for key in ("meter", "point", "kind")}, 1
    for meter in status["meters"]:
        labels = {"meter": meter["name"]}
        yield "meter_up", labels, int(meter["state"] == "online")
        yield "polls_total", labels, meter["polls"]
        yield from (("faults_total", labels | {"cause": cause}, count) for cause, count in meter["faults"].items())
        if meter["response_ms"]:
            yield "response_seconds", labels, round(meter["response_ms"]["median"] / 1000, 4)
        for point in meter["points"]:
            if point["current"] and not isinstance(point["value"], str):
                yield "value", labels | {"point": point["name"], "unit": point["unit"]}, point["value"]
            if point["age_s"] is not None:
                yield "value_age_seconds", labels | {"point": point["name"]}, point["age_s"]
    for bus in status["buses"]:
        yield "bus_up", {"bus": bus["name"]}, int(not bus["fault"])
        yield "bus_load_ratio", {"bus": bus["name"]}, bus["load"]
        yield "bus_slowdown_ratio", {"bus": bus["name"]}, bus["slowdown"]
    yield "history_up", {}, int(not status["history"]["fault"])
    yield "history_buffered_readings", {}, status["history"]["buffered"]
    yield "history_dropped_readings_total", {}, status["history"]["dropped"]
    for sink in status["sinks"]:
        yield "sink_up", {"sink": sink["name"]}, int(not sink["fault"])
        yield "sink_backlog_readings", {"sink": sink["name"]}, sink["backlog"]


def render(status: dict[str, Any]) -> str:
    families: dict[str, list[str]] = {}
    for name, labels, value in _samples(status):
        pairs = ",".join(f'{key}="{text.translate(_ESCAPES)}"' for key, text in labels.items())
        families.setdefault(name, []).append(f"meterd_{name}{f'{{{pairs}}}' if pairs else ''} {value}\n")
    return "".join(
        f"# HELP meterd_{name} {_HELP[name]}\n"
        f"# TYPE meterd_{name} {'counter' if name.endswith('_total') else 'gauge'}\n{''.join(lines)}"
        for name, lines in families.items()
    )
