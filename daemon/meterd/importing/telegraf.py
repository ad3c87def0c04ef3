"""Finds the Modbus inputs in a Telegraf config, and how each reaches its devices."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from meterd.importing import telegraf_fields
from meterd.importing.draft import Link, SiteDraft, device_address, duration
from meterd.importing.notes import Kind, Notes, Unusable
from meterd.importing.settings import Missing, Settings, entries_of
from meterd.inputs.durations import parse_duration
from meterd.inputs.problems import ConfigError

_HEADING = re.compile(r"\s*\[\[?\s*([A-Za-z_][\w-]*(?:\.[\w-]+)?)[\w.\"-]*\s*\]\]?\s*(#.*)?")
_VARIABLE = re.compile(r"\$\{(\w+)(?::?-([^}]*)|:?\?[^}]*)?\}|\$([A-Z_][A-Z0-9_]*)")
_QUOTED_OR_VARIABLE = re.compile(rf"""(?P<kept>"(?:[^"\\]|\\.)*"|'[^']*'|#.*)|{_VARIABLE.pattern}""")
_ARRAYS = {
    "coils": "coil",
    "discrete_inputs": "discrete",
    "holding_registers": "holding",
    "input_registers": "input",
}
_STYLES = {style: style for style in ("register", "request", "metric")}
_TCP_MODES = {"auto": "tcp", "TCP": "tcp", "RTUoverTCP": "rtu+tcp", "ASCIIoverTCP": "rtu+tcp", "RTU": "tcp"}
_SERIAL_MODES = {"auto": None, "RTU": None, "ASCII": "ascii"}


def convert(text: str, path: Path, notes: Notes) -> str:
    reader = _Reader(notes)
    try:
        # tomlkit, unlike tomllib, takes inline tables over several lines, as Telegraf does.
        document = tomlkit.parse("\n".join(_modbus_lines(text, notes))).unwrap()
    except (TOMLKitError, ValueError, RecursionError) as error:
        raise ConfigError(f"{path}: not valid TOML: {error}") from None
    agent, inputs = document.pop("agent", None), document.pop("inputs", None)
    plugins = entries_of(inputs.get("modbus") if isinstance(inputs, dict) else None, reader.resolve)
    if document:  # a fragment that starts below its [[inputs.modbus]]
        plugins[:1] = (
            [document | plugins[0]] if plugins and isinstance(inputs["modbus"], dict) else [document, *plugins[:1]]
        )
    for number, plugin in enumerate(plugins, 1):
        with notes.leaving_out(f"input {number}"):
            reader.read(plugin, agent if isinstance(agent, dict) else {})
    return reader.site.to_toml("Telegraf")


def _modbus_lines(text: str, notes: Notes) -> Iterator[str]:
    """Blanks the lines of other plugins, whose faults do not matter here, and quotes bare variables."""
    wanted = True
    for line in text.split("\n"):
        if heading := _HEADING.fullmatch(line):
            wanted = heading[1] in ("agent", "inputs.modbus")
            if not wanted:
                notes.add(Kind.IGNORED, "not a Modbus input; meterd's outputs are its sinks", heading[1])
        yield _QUOTED_OR_VARIABLE.sub(lambda found: found["kept"] or f"'{found[0]}'", line) if wanted else ""


def _seconds(settings: Settings, key: str, default: str) -> float:
    try:
        return parse_duration(settings.text(key, default))
    except ValueError:
        raise Unusable(f'{key} is not a duration, such as "10s"') from None


def _wait(settings: Settings, key: str) -> str | None:
    seconds = _seconds(settings, key, "0s")
    return duration(seconds) if seconds else None


class _Reader:
    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        self.site = SiteDraft(notes)

    def resolve(self, value: Any) -> Any:
        """Telegraf's environment is not ours, so a variable has only its default."""
        if not isinstance(value, str):
            return value
        for name, default, bare_name in _VARIABLE.findall(value):
            if not default:
                return Missing(f"the environment variable {name or bare_name}")
            self._notes.add(Kind.ASSUMED, "the default of an environment variable applies", name)
        return _VARIABLE.sub(lambda found: found[2], value)

    def _settings(self, table: object) -> Settings:
        return Settings(table, self.resolve, self._notes)

    def read(self, table: object, agent: Mapping[str, Any]) -> None:
        plugin = self._settings(table)
        workarounds = self._settings(plugin.get("workarounds", {}))
        link = Link(plugin.label("name", "modbus"), self._notes)
        _connect(link, plugin)
        _work_around(link, workarounds)
        try:
            interval = _seconds(plugin if "interval" in plugin else self._settings(agent), "interval", "10s") or 10
        except Unusable as reason:
            self._notes.add(Kind.FILL_IN, f"{reason}; it is 10 s for now", link.name)
            interval = 10
        letters_in, alone = workarounds.label("string_register_location"), workarounds.flag("one_request_per_field")
        reading = telegraf_fields.Reading(self._notes, interval, letters_in.lower(), alone)
        style = self._style(plugin, link.name)
        if style == "register":
            fields = [(table, entry) for array, table in _ARRAYS.items() for entry in plugin.entries(array)]
            self._read_fields(link, plugin, reading, fields)
        for number, entry in enumerate(plugin.entries(style) if style != "register" else (), 1):
            with self._notes.leaving_out(f"{style} {number} of {link.name}"):
                group = self._settings(entry)
                self._read_fields(link, group, reading, [(None, field) for field in group.entries("fields")])
                group.report_unread(f"{style} {number} of {link.name}")
        for key in (*_ARRAYS, "request", "metric"):
            if key in plugin and style != ("register" if key in _ARRAYS else key) and plugin.entries(key):
                self._notes.add(Kind.LEFT_OUT, f'{key}, which Telegraf ignores in the style "{style}"', link.name)
        workarounds.report_unread(link.name)
        plugin.report_unread(link.name)

    def _style(self, plugin: Settings, name: str) -> str:
        if "configuration_type" not in plugin and plugin.first_of(*_ARRAYS) not in plugin:
            style = plugin.first_of(*_STYLES)
            self._notes.add(Kind.ASSUMED, f'configuration_type is "{style}"', name)
            return style
        return plugin.choice("configuration_type", _STYLES, "register")

    def _read_fields(
        self, link: Link, group: Settings, reading: telegraf_fields.Reading, fields: Sequence[tuple[str | None, Any]]
    ) -> None:
        """Each field comes with its table in the register style, and with None in the others."""
        address = device_address(group, "slave_id", 0)
        if "slave_id" not in group and not link.port.startswith("tcp://"):
            address = Missing("slave_id, which the file does not give")
        elif "slave_id" not in group:
            self._notes.add(Kind.ASSUMED, "the device address is 0, as no slave_id is given", link.name)
        for number, (table, entry) in enumerate(fields, 1):
            name = entry.get("name") if isinstance(entry, dict) else None
            place = f'"{name}"' if isinstance(name, str) and name else f"field {number} of {link.name}"
            with self._notes.leaving_out(place):
                field = self._settings(entry)
                point = reading.listed(field, table, place) if table else reading.grouped(field, group, place)
                self.site.add(link, address, [point])
                field.report_unread(place)


def _connect(link: Link, plugin: Settings) -> None:
    mode = plugin.label("transmission_mode", "auto")
    try:
        controller = plugin.text("controller")
        is_tcp = controller.startswith("tcp://")
        scheme = plugin.choice("transmission_mode", _TCP_MODES, "auto") if is_tcp else ""
        link.set_port(lambda: controller.removeprefix("tcp://").removeprefix("file://"), scheme)
    except Unusable as reason:
        is_tcp = "baud_rate" not in plugin and ("controller" in plugin or "tcp" in mode.lower())
        link.set_placeholder(str(reason), _TCP_MODES.get(mode, "tcp") if is_tcp else "")
    if not is_tcp:
        if "controller" in plugin and not all(key in plugin for key in ("baud_rate", "parity", "stop_bits")):
            link.notes.add(Kind.ASSUMED, "serial settings that are not given are Telegraf's 19200 8E1", link.name)
        link.carry("baud", lambda: plugin.whole("baud_rate", 19200, highest=10**7))
        link.carry("parity", lambda: plugin.choice("parity", {"N": "none", "E": "even", "O": "odd"}, "E"))
        link.carry("stop_bits", lambda: plugin.whole("stop_bits", 1))
        link.carry("framing", lambda: plugin.choice("transmission_mode", _SERIAL_MODES, "auto"))
        link.carry_data_bits(plugin, "data_bits")
        link.carry("rs485", lambda: _has_rs485(plugin, link))
    elif mode.lower() == "asciiovertcp" and link.port.startswith("rtu+tcp://"):
        link.carry("framing", lambda: "ascii")
    link.carry("timeout", lambda: duration(_seconds(plugin, "timeout", "1s")))


def _has_rs485(plugin: Settings, link: Link) -> bool | None:
    if "rs485" not in plugin:
        return None
    Settings(plugin.get("rs485"), lambda value: value, link.notes).report_unread(f"rs485 of {link.name}")
    return True


def _work_around(link: Link, workarounds: Settings) -> None:
    link.carry("silence", lambda: _wait(workarounds, "pause_between_requests"))
    link.carry("connect_delay", lambda: _wait(workarounds, "pause_after_connect"))
    link.carry("max_registers", lambda: workarounds.whole("max_word_registers_per_request", 0) or None)
