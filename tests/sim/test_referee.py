"""The simulator as the judge of a master's pauses, when either of the two is held up."""

import os
import select
import time

import pytest

from meterd.modbus.framing import RTU
from meterd.sim.line import SimLine
from meterd.sim.pty import PtyServer
from support.fake_line import FakeSite
from support.sites import bus, meter, profiled, site_of

REQUEST = RTU.wrap(1, bytes.fromhex("04 0000 0002"))


def line_with(keys):
    return SimLine(site_of(bus(baud=38400) + meter("m", 1, extra=keys)).buses["rs485"])


def reply_on(port):
    reply = b""
    while len(reply) < 9 and select.select([port], [], [], 30)[0]:
        reply += os.read(port, 9)
    return reply


@pytest.mark.parametrize("keys", ['spacing = "100ms"', 'silence = "90ms"'])
def test_a_request_that_is_seen_late_does_not_shorten_the_next_pause(keys):
    line = line_with(keys)
    line.request(REQUEST, 1.03, lag=0.03)
    assert line.request(REQUEST, 1.101)
    assert not line.request(REQUEST, 1.19)


def test_a_request_that_is_seen_late_does_not_let_a_meter_fall_asleep():
    line = SimLine(site_of(bus() + profiled("m", 1, "abb-aquamaster-3")).buses["rs485"])
    awake_for = line.meters[1].meter.keys.sleeps_after
    assert not line.request(REQUEST, 0.0)
    assert line.request(REQUEST, awake_for + 0.5, lag=1.0)
    assert not line.request(REQUEST, 2 * awake_for + 1)


def test_a_referee_that_stalls_on_a_pty_answers_a_master_that_kept_the_spacing(stack):
    line = line_with('spacing = "300ms"')
    server = PtyServer(line)
    port = os.open(server.port, os.O_RDWR | os.O_NOCTTY)
    stack.callback(os.close, port)
    os.write(port, REQUEST)
    sent_at = time.monotonic()
    time.sleep(0.2)  # the referee has not begun to look
    stack.enter_context(server)
    assert len(reply_on(port)) == 9
    time.sleep(max(0.02, sent_at + 0.301 - time.monotonic()))
    os.write(port, REQUEST)
    assert len(reply_on(port)) == 9


def test_a_master_that_stalls_just_before_it_writes_keeps_the_spacing():
    site = FakeSite(bus() + meter("m", 1, interval="0s", extra='spacing = "200ms"'))
    send = site.link.send

    def stall_and_send(frame):
        site.link.time += 0.05 * (len(site.link.sent) % 2)
        send(frame)

    site.link.send = stall_and_send
    site.run(10)
    assert len(site.values("m")) == len(site.link.sent) > 30


def test_values_follow_the_simulators_clock_alone():
    line, now = site_of(bus() + meter("m", 1)).buses["rs485"], [0]

    def reply(simulated):
        return simulated.meters[1].answer(REQUEST[1:-2], set())

    first = reply(SimLine(line, clock=lambda: now[0]))
    assert reply(SimLine(line, clock=lambda: now[0])) == first
    now[0] = 5
    assert reply(SimLine(line, clock=lambda: now[0])) != first
