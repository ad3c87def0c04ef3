"""A password is written before a protected setting, and is shown nowhere."""

import struct

import pytest

from support.processes import Bench, sql

METER = """
[meter.m]
address = 1
password = { file = "password" }
point.key = { table = "holding", register = 24, type = "uint16", writable = true, reads_unlocked = 1 }
point.wiring = { table = "holding", register = 10, type = "uint16", writable = true, password_to = "key" }
"""
PASSWORD = 0xBEEF


@pytest.fixture
def bench(stack, tmp_path):
    """Its meter is locked again by a second password, as Crompton's are."""
    (tmp_path / "password").write_text(f"{PASSWORD}\n")
    bench = Bench(stack, tmp_path, METER, "echo", values=lambda *_: 0)
    meter = bench.sim.meters[1]
    answer, bench.sent = meter.answer, []

    def answer_with_a_lock(pdu, faults):
        if pdu[0] != 6:
            return answer(pdu, faults)
        register, value = struct.unpack(">HH", pdu[1:])
        bench.sent.append((register, value))
        is_open = meter.written.get("key") == b"\0\1"
        if register == 24:
            meter.written["key"] = bytes([0, value == PASSWORD and not is_open])
            return pdu
        return answer(pdu, faults) if is_open else b"\x86\x01"

    meter.answer = answer_with_a_lock
    return bench


def test_the_password_goes_first_and_only_to_a_locked_meter(bench):
    first = bench.run("write", "--yes", "--log-level", "debug", "m", "wiring", "3")
    bench.run("write", "--yes", "m", "wiring", "2")
    assert bench.sent == [(24, PASSWORD), (10, 3), (10, 2)]
    assert "00 0a 00 03" in first.stderr
    shown = first.stdout + first.stderr + str(sql(bench.folder / "readings.db", "SELECT detail FROM events"))
    assert "be ef" not in shown
    assert str(PASSWORD) not in shown


@pytest.mark.parametrize(
    ("password", "point", "status", "words", "sent"),
    [
        ("1234", "wiring", 1, "still locked", [(24, 1234)]),
        ("open sesame", "wiring", 2, "meter.m.password: does not fit", []),
        ("1234", "key", 2, "takes the password", []),
    ],
)
def test_no_setting_is_sent_without_the_right_password(bench, password, point, status, words, sent):
    (bench.folder / "password").write_text(password)
    message = bench.run("write", "--yes", "m", point, "3", expect=status).stderr
    assert words in message
    assert password not in message
    assert bench.sent == sent
