"""Configs for tests."""

import tempfile
from pathlib import Path

from meterd.config.load import load_site

ROOT = Path(__file__).parents[2]


def bus(port="line", baud=9600, timeout="100ms", extra=""):
    return f'[bus.rs485]\nport = "{port}"\nbaud = {baud}\ntimeout = "{timeout}"\n{extra}\n'


def meter(name, address, registers=(0,), interval="1s", extra="", type="float32"):
    """A meter without a profile, whose points are named r0, r2 and so on."""
    points = "".join(f'point.r{n} = {{ table = "input", register = {n}, type = "{type}" }}\n' for n in registers)
    return f'[meter.{name}]\naddress = {address}\ninterval = "{interval}"\n{extra}\n{points}\n'


def profiled(name, address, profile, interval="1s", extra=""):
    return f'[meter.{name}]\naddress = {address}\nprofile = "{profile}"\ninterval = "{interval}"\n{extra}\n'


def write_config(folder, text):
    path = Path(folder, "site.toml")
    path.write_text(text, encoding="utf-8")
    return path


def site_of(text):
    with tempfile.TemporaryDirectory() as folder:
        return load_site(write_config(folder, text))


def signature(meter, point):
    """A value that tells which meter and register it belongs to."""
    return meter.address * 1000 + point.spec.register + 1


def steady(meter, point):
    """Floats that stand still. A changing one soon has two equal CRC bytes, which swapping does not damage."""
    return 2.5 if point.spec.type == "float32" else None
