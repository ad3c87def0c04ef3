"""A Modbus server that we did not write. Arguments: a pty, a TCP port or udpPORT, and the framing."""

import asyncio
import sys

from pymodbus import FramerType
from pymodbus.server import ModbusSerialServer, ModbusTcpServer, ModbusUdpServer
from pymodbus.simulator import DataType, SimData, SimDevice


async def main(where, framing):
    bits = [SimData(0, values=[False, True] * 8, datatype=DataType.BITS)]
    holding = [
        SimData(0, values=2257, datatype=DataType.UINT16),
        SimData(1, values=2**53 + 1, datatype=DataType.UINT64),
        SimData(5, values="pump", datatype=DataType.STRING),
        SimData(7, values=1.5, datatype=DataType.FLOAT32),
    ]
    inputs = [SimData(0, values=[230.2, -0.001], datatype=DataType.FLOAT32)]
    device = SimDevice(1, (bits, list(bits), holding, inputs))
    if where.startswith("udp"):
        server = ModbusUdpServer(device, framer=FramerType(framing), address=("127.0.0.1", int(where[3:])))
    elif where.isdigit():
        server = ModbusTcpServer(device, framer=FramerType(framing), address=("127.0.0.1", int(where)))
    else:
        server = ModbusSerialServer(device, framer=FramerType(framing), port=where, baudrate=9600)
    await server.serve_forever(background=True)
    print("ready", flush=True)
    await asyncio.Event().wait()


asyncio.run(main(*sys.argv[1:]))
