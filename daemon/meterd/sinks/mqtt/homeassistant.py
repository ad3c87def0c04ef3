"""Home Assistant's MQTT discovery. It drops an entity whose unit does not fit its device class."""

import re
import zlib
from typing import Any

from meterd import units
from meterd.model import Reading

# For each dimension: the device class, and the units that it takes. Others are converted to the first.
_CLASSES = {
    "voltage": ("voltage", ("V", "mV")),
    "current": ("current", ("A", "mA")),
    "frequency": ("frequency", ("Hz", "kHz")),
    "power": ("power", ("W", "kW")),
    "apparent power": ("apparent_power", ("VA",)),
    "reactive power": ("reactive_power", ("var",)),
    "energy": ("energy", ("kWh", "Wh", "MWh", "MJ", "GJ")),
    "reactive energy": ("reactive_energy", ("kvarh", "varh")),
    "volume": ("water", ("m3", "L", "gal", "ft3")),
    "volume per time": ("volume_flow_rate", ("m3/h", "L/s", "L/min", "L/h", "gal/min", "ft3/min")),
    "length": ("distance", ("m", "cm", "mm", "km", "ft", "in", "yd")),
    "length per time": ("speed", ("m/s", "ft/s", "km/h")),
    "pressure": ("pressure", ("kPa", "Pa", "hPa", "bar", "mbar", "psi")),
    "temperature": ("temperature", ("°C", "°F", "K")),
}
_BY_NAME = {"power_factor": ("", "%"), "humidity": ("%",)}


def slug(name: str) -> str:
    """Letters, digits and underscores only, and different for different names."""
    plain = re.sub(r"[^A-Za-z0-9_]", "_", name)
    return plain if plain == name else f"{plain}_{zlib.crc32(name.encode()):08x}"


def sensor_fields(reading: Reading) -> dict[str, Any]:
    """The part of a sensor's config that depends on what it measures."""
    # Home Assistant would take a fall of the meter's own reading for a reset, and book all that follows.
    value = "value_json.running_total" if reading.counter else "value_json.value"
    fields: dict[str, Any] = {"value_template": f"{{{{ {value} }}}}"}
    if isinstance(reading.value, str):
        return fields
    fields["state_class"] = "total_increasing" if reading.counter else "measurement"
    unit, label = units.parse(reading.unit), reading.unit
    if unit and unit.dimension in _CLASSES:
        device_class, accepted = _CLASSES[unit.dimension]
        label = unit.name if unit.name in accepted else accepted[0]
        if label != unit.name:
            factor = float(units.conversion(unit.name, label)[0])
            fields["value_template"] = f"{{{{ {value} * {factor!r} if {value} is number else None }}}}"
        if not reading.counter and (device_class == "water" or device_class.endswith("energy")):
            # A volume that can fall is a reservoir's content, unless its name says it is a running sum.
            if device_class == "water" and not re.search("total|net|reverse|day|month|year", reading.point):
                device_class = "volume_storage"
            else:
                fields["state_class"] = "total"
        if not reading.counter or device_class in ("water", "energy", "reactive_energy", "distance"):
            fields["device_class"] = device_class
        label = label.replace("3", "³")
    for device_class, accepted in _BY_NAME.items():
        if reading.point.startswith(device_class) and label in accepted and not reading.counter:
            fields["device_class"] = device_class
    return fields | ({"unit_of_measurement": label} if label else {})
