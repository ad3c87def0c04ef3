import pytest

from meterd.modbus.framing import RTU
from meterd.profiles.library import builtin_names, loaded
from meterd.sim.line import SimLine
from support.fake_line import FakeSite
from support.sites import bus, profiled, site_of

H = bytes.fromhex
OWN_POINT = 'point.own = { table = "input", register = 1000, type = "float32" }'


def mid_range_loops(meter, point):
    return 12 if point.spec.unit == "mA" else None


@pytest.mark.parametrize("name", builtin_names())
def test_every_point_of_every_profile_comes_through_the_simulator(name):
    unset = [key for key, parameter in loaded(name).parameters.items() if parameter.default is None]
    lines = ['points = "all"', *(f"parameters.{key} = 5" for key in unset)]
    if name in ("abb-processmaster", "orbit-merret"):
        lines.append(OWN_POINT)
    site = FakeSite(bus() + profiled("m", 1, name, "30s", "\n".join(lines)), values=mid_range_loops).run(65)
    stored = {point for point, spec in site.site.meters["m"].specs.items() if spec.store}
    assert {reading.point for reading in site.readings} == stored
    assert (site.events, site.sim.cut_silences) == ([], 0)


def answering(profile, replies, extra=""):
    """A meter that is nothing but these bytes, which owe nothing to our own encoders."""
    site = FakeSite(bus() + profiled("m", 1, profile, "10s", extra))

    def respond(frame, now):
        data = H(replies[frame[1:6].hex()])
        return [(now + 0.02, RTU.wrap(1, bytes([frame[1], len(data)]) + data))]

    site.link.respond = respond
    return {reading.point: (reading.value, reading.unit) for reading in site.run(5).readings}


def test_values_from_published_bytes():
    assert answering("integra-2000", {"0400000002": "43663333"}, 'points = "voltage_l1"') == {
        "voltage_l1": (230.2, "V")
    }
    assert answering("omega-inf-b", {"03000b0001": "00A12345"}, 'points = "reading"') == {"reading": (-7456.5, "")}
    assert answering("qdy30a", {"0300020003": "0011 0001 04D2"}) == {"level": (123.4, "cm")}
    assert answering("xy-md02", {"0400010002": "FF9C 0107"}) == {"temperature": (-10.0, "°C"), "humidity": (26.3, "%")}
    pzem = answering("pzem-016", {"040000000a": "08D1 86A0 0001 0898 0000 0001 0002 01F4 0064 0000"})
    assert [value for value, _ in pzem.values()] == [225.7, 100.0, 220.0, 131073, 50.0, 1.0, 0]
    tuf = {"0300180004": "3F31 000C 0000 3F00", "03059d0002": "0001 0002"}
    assert answering("tuf-2000m", tuf, 'points = "volume_net"') == {"volume_net": (80260.95, "L")}
    assert answering("abb-processmaster", {"0403e80002": "0651 3F9E"}, OWN_POINT) == {"own": (1.2345678, "")}


@pytest.mark.parametrize(
    ("quality", "flow", "extra"),
    [
        ("0000 0057", "42F5 A423", ""),
        ("0057 0000", "A423 42F5", ""),
        ("0000 0000", "42F5 A423", ""),
        ("0000 0057", "A423 42F5", 'order = "cdab"'),
    ],
)
def test_soundwater_order_is_revealed_or_assumed_or_set(quality, flow, extra):
    replies = {"0300160002": flow, "0300340002": quality, "0300500001": "0001"}
    assert answering("soundwater", replies, f'points = "flow_rate"\n{extra}') == {"flow_rate": (122.82058, "gal/min")}


@pytest.mark.parametrize(
    ("profile", "request_pdu", "reply_pdu"),
    [
        ("integra-2000", "04 0001 0002", "84 02"),
        ("integra-2000", "04 0000 0001", "84 02"),
        ("integra-2000", "04 0000 002A", "84 03"),
        ("integra-2000", "06 0000 0000", "86 01"),
        ("omega-inf-b", "03 000B 0002", "83 03"),
        ("soundwater", "01 0016 0002", "81 01"),
        ("soundwater", "10 0016 0002 04 00000000", "90 02"),
    ],
)
def test_the_simulator_refuses_what_the_manuals_forbid(profile, request_pdu, reply_pdu):
    line = SimLine(site_of(bus() + profiled("m", 1, profile)).buses["rs485"])
    assert [burst.data for burst in line.request(RTU.wrap(1, H(request_pdu)), 0.0)] == [RTU.wrap(1, H(reply_pdu))]


def test_a_simulated_integra_ignores_broadcast_and_requests_that_come_too_soon():
    line = SimLine(site_of(bus() + profiled("m", 1, "integra-1000")).buses["rs485"])
    for address, quiet, answered in ((1, 0.061, True), (1, 0.059, False), (0, 1, False)):
        assert bool(line.request(RTU.wrap(address, H("04 0000 0002")), max(0, line.last_byte_at) + quiet)) == answered
    assert line.cut_silences == 1
