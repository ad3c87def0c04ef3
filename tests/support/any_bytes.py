"""What must hold of an exchange whatever is heard. The fuzzer and a seeded test both drive it."""

from meterd.bus.line import Line
from meterd.config.site import Access, Port, SerialSettings
from meterd.modbus import pdu
from meterd.modbus.framing import ASCII, RTU, TCP
from meterd.modbus.pdu import Table
from meterd.modbus.quirks import Quirks
from support.fake_line import FakeLink, finish

REQUESTS = (
    pdu.read(1, Table.INPUT, 0, 2),
    pdu.read(1, Table.INPUT, 0x400, 2),
    pdu.read(1, Table.HOLDING, 0x200, 1),
    pdu.read(2, Table.COIL, 0x300, 20),
    pdu.write_register(1, 1, b"ab"),
    pdu.write_registers(1, 1, b"abcd"),
    pdu.ping(1),
    pdu.identify(1),
)


def check_exchanges(data):
    """`data` is a mode byte, then exchanges parted by FD, each a request's number and pieces parted by FE.

    A piece that starts with 1 is wrapped with a good checksum, and one that starts with 2 is the echo.
    """
    if not data:
        return
    framing, optional_count = (RTU, ASCII, TCP)[data[0] % 3], data[0] > 127
    pieces, heard = [], bytearray()

    def respond(frame, now):
        for count, piece in enumerate(pieces, 1):
            if piece[0] == 1 and len(piece) > 2:
                wire = framing.wrap(piece[1], piece[2:250], int.from_bytes(frame[:2]))
            else:
                wire = frame if piece[0] == 2 else piece
            heard.extend(wire)
            yield now + 0.002 * count, wire

    link = FakeLink(respond)
    line = Line(link, Port("", framing), SerialSettings(), lambda _: None)
    line.machine.opened(link.time)
    access = Access(
        None if framing is TCP else SerialSettings(), 0.1, quirks=Quirks(optional_byte_count=optional_count)
    )
    for number, exchange in enumerate(filter(None, data[1:].split(b"\xfd")[:4]), 1):
        request, pieces = REQUESTS[exchange[0] % len(REQUESTS)], list(filter(None, exchange[1:].split(b"\xfe")))[:20]
        heard.clear()
        started = link.time
        outcome = finish(line.exchange(request, access))
        # ASCII allows a second between any two characters, and the reply can trickle for that long after the timeout.
        assert link.time - started < 5 + (framing is ASCII) * 1.06 * (2 * request.data_size + 11)
        assert (outcome.data is None) == bool(outcome.cause and outcome.detail)
        if outcome.data is not None and request.is_read:
            assert len(outcome.data) == request.data_size
            heads = [bytes([request.function, request.data_size]), *[request.pdu[:1]] * optional_count]
            assert any(framing.wrap(request.address, head + outcome.data, number) in heard for head in heads)
        while finish(line.listen(link.time + 0.05)):
            pass
