"""Finds the Modbus hubs and entities in Home Assistant's YAML, whichever part of a config the file is."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from meterd.importing import ha_sensors
from meterd.importing.draft import Link, SiteDraft, device_address, duration
from meterd.importing.notes import Kind, Notes, Unusable
from meterd.importing.settings import Missing, Settings, entries_of
from meterd.importing.yaml_files import YamlFiles

_READERS = {"sensors": ha_sensors.sensor, "binary_sensors": ha_sensors.binary_sensor}
_CONTROLS = ("switches", "lights", "fans", "covers", "climates")
_IS_CONTROL = "switches, lights, fans, covers and climates are not imported; add a point for each register you want"
_CONTROL_KEYS = {"write_type", "command_on", "command_off", "verify", "target_temp_register", "state_open"}
_OLD_PLATFORMS = {"sensor": "sensors", "binary_sensor": "binary_sensors", "switch": "switches"} | {
    control.removesuffix("s"): control for control in _CONTROLS[1:]
}
_SCHEMES = {"serial": "", "tcp": "tcp", "rtuovertcp": "rtu+tcp", "udp": "udp"}
_PARITIES = {"N": "none", "E": "even", "O": "odd"}
_SECTION_KEYS = {"modbus", "homeassistant", "packages", *_OLD_PLATFORMS}


def convert(text: str, path: Path, encoding: str | None, notes: Notes) -> str:
    files = YamlFiles(notes, encoding)
    reader = _Reader(files, notes)
    reader.read(files.parse(text, (path,)))
    return reader.finish()


def _domain(key: object) -> str:
    """A config may label its sections, as "sensor kitchen"."""
    return str(key).lower().partition(" ")[0]


class _Reader:
    def __init__(self, files: YamlFiles, notes: Notes) -> None:
        self._resolve, self._notes = files.resolve, notes
        self._site = SiteDraft(notes)
        self._links: dict[str, Link] = {}
        self._hubless: list[tuple[str, Any, Settings | None]] = []  # kind, entity, and its old-style platform
        self._others: dict[str, None] = {}

    def read(self, fragment: Any) -> None:
        for entry in entries_of(fragment, self._resolve):
            if isinstance(entry, Missing):
                self._site.add_placeholder(self._link_named("modbus"), entry)
            elif not isinstance(entry, Mapping):
                self._notes.add(Kind.LEFT_OUT, "an entry that is neither a hub nor a sensor")
            elif _SECTION_KEYS & set(map(_domain, entry)):
                self._read_sections(entry)
            elif "platform" in entry:
                self._read_platform("binary_sensors" if {"coils", "inputs"} & entry.keys() else "sensors", entry)
            elif {"type", "host", "port", *_READERS, *_CONTROLS} & entry.keys():
                self._read_hub(self._settings(entry))
            elif {"address", "register", "coil", "name"} & entry.keys():
                self._hubless.append((self._kind_of(entry), entry, None))
            else:
                self._read_packages(entry)

    def _settings(self, table: object) -> Settings:
        return Settings(table, self._resolve, self._notes)

    def _kind_of(self, entity: Mapping[str, Any]) -> str:
        if _CONTROL_KEYS & entity.keys():
            return "switches"
        is_binary = "coil" in entity or entity.get("input_type") in ("coil", "discrete_input")
        return "binary_sensors" if is_binary else "sensors"

    def _read_sections(self, config: Mapping[Any, Any]) -> None:
        for key, value in config.items():
            domain = _domain(key)
            if domain == "modbus":
                self.read(value)
            elif domain == "packages":
                self._read_packages(self._resolve(value))
            elif domain == "homeassistant":
                core = self._resolve(value)
                self._read_packages(self._resolve(core.get("packages")) if isinstance(core, Mapping) else core)
            elif domain in _OLD_PLATFORMS:
                for entry in entries_of(value, self._resolve):
                    self._read_platform(_OLD_PLATFORMS[domain], entry)
            else:
                self._others[domain] = None

    def _read_packages(self, packages: Any) -> None:
        for name, given in packages.items() if isinstance(packages, Mapping) else [("packages", packages)]:
            package = self._resolve(given)
            if isinstance(package, Missing):
                self.read(package)
            elif isinstance(package, Mapping):
                self._read_sections(package)
            elif package is not None:
                self._others[str(name)] = None

    def _read_platform(self, kind: str, entry: Any) -> None:
        """Until 2021, entities stood under `sensor:` and the like, and named their hub."""
        if isinstance(entry, Missing):
            self._notes.add(Kind.LEFT_OUT, f"any {kind} in {entry.what}")
        elif isinstance(entry, Mapping) and entry.get("platform") == "modbus":
            platform = self._settings(entry)
            entities = [entity for key in ("registers", "coils", "inputs") for entity in platform.entries(key)]
            self._hubless += [(kind, entity, platform) for entity in entities or [entry]]
            if entities:
                for key in entry.keys() - {"platform", "scan_interval", "registers", "coils", "inputs"}:
                    self._notes.add(Kind.IGNORED, f"the key {key}", "platform modbus")
        elif isinstance(entry, Mapping):
            self._others[f"{self._settings(entry).label('platform', 'other')} {kind}"] = None

    def _read_hub(self, hub: Settings) -> None:
        name = hub.label("name", "modbus_hub")
        if any(key in hub for key in ("type", "host", "port")):
            self._links[name] = _link(hub, Link(name, self._notes))
        link = self._link_named(name)
        for kind in (*_READERS, *_CONTROLS):
            for number, entity in enumerate(hub.entries(kind), 1):
                self._read_entity(link, kind, entity, number)
        hub.report_unread(name)

    def _read_entity(self, link: Link, kind: str, entry: Any, number: int, platform: Settings | None = None) -> None:
        if isinstance(entry, Missing):
            self._site.add_placeholder(link, entry)
            return
        unnamed = f"entry {number} of {kind}"
        with self._notes.leaving_out(unnamed):
            entity = self._settings(entry)
            name = entity.label("name")
            place = f'"{name}"' if name else unnamed
            with self._notes.leaving_out(place):
                if kind not in _READERS:
                    raise Unusable(_IS_CONTROL)
                address_key = entity.first_of("slave", "device_address")
                if address_key not in entity:
                    self._notes.add(Kind.ASSUMED, "the device address is 1, as none is given", place)
                points = _READERS[kind](entity, name, place, self._notes)
                interval = self._interval(platform if platform and "scan_interval" in platform else entity, place)
                for point in points:
                    point.interval = interval
                self._site.add(link, device_address(entity, address_key, 1), points)
                if entity.label("hub", link.name) != link.name:
                    self._notes.add(Kind.IGNORED, f"the key hub, as it is listed under {link.name}", place)
                entity.report_unread(place)

    def _interval(self, settings: Settings, place: str) -> float:
        try:
            seconds = settings.whole("scan_interval", 15, highest=10**9)
        except Unusable as reason:
            self._notes.add(Kind.FILL_IN, f"{reason}; the interval is 15 s for now", place)
            return 15
        if not seconds:
            self._notes.add(Kind.DIFFERS, "scan_interval 0 turned polling off; meterd polls once an hour", place)
        return seconds or 3600

    def _link_named(self, name: str) -> Link:
        if name not in self._links:
            self._links[name] = Link(name, self._notes)
            self._links[name].set_placeholder("the file does not describe the hub; give its port and serial settings")
        return self._links[name]

    def finish(self) -> str:
        only_hub = next(iter(self._links)) if len(self._links) == 1 else "modbus_hub"
        for number, (kind, entry, platform) in enumerate(self._hubless, 1):
            hub = self._settings(entry).label("hub", only_hub) if isinstance(entry, Mapping) else only_hub
            self._read_entity(self._link_named(hub), kind, entry, number, platform)
        for other in self._others:
            self._notes.add(Kind.IGNORED, "not part of the Modbus integration", other)
        return self._site.to_toml("Home Assistant")


def _link(hub: Settings, link: Link) -> Link:
    try:
        likely = "tcp" if "host" in hub else "serial"
        scheme = hub.choice("type", _SCHEMES, likely)
        if "type" not in hub and "port" in hub:
            link.notes.add(Kind.ASSUMED, f"the type is {likely}", link.name)
    except Unusable as reason:
        link.set_placeholder(str(reason), "tcp")
        return link
    if scheme:
        link.set_port(lambda: f"{_bracketed(hub.text('host'))}:{_tcp_port(hub, link)}", scheme)
    else:
        link.set_port(lambda: hub.text("port"))
        link.carry("baud", lambda: hub.whole("baudrate", highest=10**7))
        link.carry("parity", lambda: hub.choice("parity", _PARITIES))
        link.carry("stop_bits", lambda: hub.whole("stopbits"))
        link.carry("framing", lambda: hub.choice("method", {"rtu": None, "ascii": "ascii"}, "rtu"))
        link.carry_data_bits(hub, "bytesize")
    link.carry("timeout", lambda: duration(hub.number("timeout", 3)))
    link.carry("silence", lambda: _wait(hub.whole("message_wait_milliseconds", 0 if scheme else 30) / 1000))
    if scheme:
        link.carry("connect_delay", lambda: _wait(hub.whole("delay", 0)))
    return link


def _tcp_port(hub: Settings, link: Link) -> int:
    try:
        return hub.whole("port")
    except Unusable as reason:
        link.notes.add(Kind.FILL_IN, f"{reason}; it is 502 for now", link.name)
        return 502


def _bracketed(host: str) -> str:
    return f"[{host}]" if host.count(":") > 1 and not host.startswith("[") else host


def _wait(seconds: float) -> str | None:
    return duration(seconds) if seconds else None
