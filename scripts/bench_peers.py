"""Plain polling loops, for bench_line.py. Arguments: library, port, baud, timeout, address:start:count ...

Prints a line for each read whose first value is not the one that the simulator keeps in that register.
"""

import asyncio
import contextlib
import itertools
import logging
import struct
import sys

library, port, baud, timeout = sys.argv[1], sys.argv[2], int(sys.argv[3]), float(sys.argv[4])
reads = [tuple(map(int, read.split(":"))) for read in sys.argv[5:]]


def check(address, start, registers):
    is_right = struct.unpack(">f", struct.pack(">HH", *registers[:2]))[0] == address * 1000 + start + 1
    print("right" if is_right else "wrong", flush=True)


def with_minimalmodbus():
    import minimalmodbus

    meters = {address: minimalmodbus.Instrument(port, address) for address, _, _ in reads}
    for meter in meters.values():
        meter.serial.baudrate, meter.serial.timeout = baud, timeout
    for address, start, count in itertools.cycle(reads):
        with contextlib.suppress(minimalmodbus.ModbusException):
            check(address, start, meters[address].read_registers(start, count, 4))


async def with_pymodbus():
    from pymodbus import ModbusException
    from pymodbus.client import AsyncModbusSerialClient

    logging.disable()
    client = AsyncModbusSerialClient(port, baudrate=baud, timeout=timeout, retries=0)
    for address, start, count in itertools.cycle(reads):
        if not client.connected:
            await client.connect()
        with contextlib.suppress(ModbusException):
            reply = await client.read_input_registers(start, count=count, device_id=address)
            if not reply.isError():
                check(address, start, reply.registers)


with_minimalmodbus() if library == "minimalmodbus" else asyncio.run(with_pymodbus())
