"""A pymodbus RTU server with two holding registers, on the terminal that is its standard input."""

import os
import select
import threading

from pymodbus.datastore import ModbusDeviceContext, ModbusSequentialDataBlock, ModbusServerContext
from pymodbus.server import StartSerialServer


def exit_with_the_terminal() -> None:
    """Ends the server once its terminal has closed. pymodbus would keep trying to reopen the terminal."""
    watcher = select.poll()
    watcher.register(0, select.POLLHUP)
    watcher.poll()
    os._exit(0)


if __name__ == "__main__":
    threading.Thread(target=exit_with_the_terminal, daemon=True).start()
    # pymodbus counts from 1 what the protocol counts from 0.
    device = ModbusDeviceContext(hr=ModbusSequentialDataBlock(1, [0, 0]))
    StartSerialServer(ModbusServerContext({1: device}, single=False), port=os.ttyname(0))
