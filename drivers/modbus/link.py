"""One connection to one bus, which works round pymodbus's retries and stale replies.

Only one thread may use it.
"""

import errno
import logging
import select
import socket
import struct
import termios
import time
from contextlib import suppress
from typing import Literal

import serial
from pymodbus import FramerType
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.exceptions import ModbusException, ModbusIOException
from pymodbus.pdu import ModbusPDU
from pymodbus.pdu import register_message as pdu

from drivers.modbus.faults import (
    AbsentError,
    DeviceError,
    NoReplyError,
    RefusedError,
    UnreachableError,
)
from drivers.modbus.settings import ModbusAddress
from drivers.system import header_uart

Table = Literal["holding", "input"]

MAX_REGISTERS = 125
_LONGEST_FRAME_BITS = 256 * 11
_BUSY_CODES = (5, 6)
_GATEWAY_CODES = (10, 11)
# How often, and how far apart, to ask a device that says it is busy. More holds up the line.
_BUSY_TRIES = 3
_BUSY_PAUSE_S = 0.05
_ONE_CLIENT = "Many devices allow one Modbus client: stop any other program that reads it."

# Its lines name no device and repeat with every request; each part logs its own.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL + 1)


class _SerialClient(ModbusSerialClient):
    def recv(self, size: int | None) -> bytes:
        """Sleep until bytes come. pymodbus polls instead, timed by a clock that can step back."""
        assert self.socket is not None
        first = self.socket.read(1)
        # Four characters: the silence that ends a frame, and must precede the next.
        time.sleep(max(44 / self.socket.baudrate, 0.002))
        return bytes(first + self.socket.read(self.socket.in_waiting))


class Link:
    def __init__(self, address: ModbusAddress) -> None:
        self.address = address
        self.timeout_s = address.timeout_s
        self.connections = 0  # a change means that a device may have restarted
        self.connect_pause_s = 0.0
        self.request_pause_s = 0.0
        self._ready_s = 0.0  # when the next request may go
        self._is_rtu = address.serial is not None or address.framing == "rtu"
        self._client: ModbusTcpClient | _SerialClient | None = None
        self._units_with_late_reply: set[int] = set()

    @property
    def is_open(self) -> bool:
        return self._client is not None

    def keep_pauses(self, connect_pause_s: float, request_pause_s: float) -> None:
        """Rest at least this long from now on, as every device on the line must get its rest."""
        self.connect_pause_s = max(self.connect_pause_s, connect_pause_s)
        self.request_pause_s = max(self.request_pause_s, request_pause_s)

    def read(self, unit: int, table: Table, address: int, count: int) -> list[int]:
        kind = (
            pdu.ReadInputRegistersRequest if table == "input" else pdu.ReadHoldingRegistersRequest
        )
        request = kind(dev_id=unit, address=address, count=count)
        if unit in self._units_with_late_reply:
            # An RTU reply does not say what it answers, so the first may be an old one.
            with suppress(RefusedError):
                self._ask(request)
            self._drain(self.timeout_s)
            self._units_with_late_reply.discard(unit)
        words = self._ask(request).registers
        if len(words) != count:
            raise self._lost(unit, "sent a reply of the wrong length.", _ONE_CLIENT)
        return list(words)

    def write(self, unit: int, address: int, words: list[int], *, single: bool = False) -> None:
        """Write with function 16 or, if `single` and there is one word, with function 6."""
        lone = single and len(words) == 1
        kind = pdu.WriteSingleRegisterRequest if lone else pdu.WriteMultipleRegistersRequest
        self._ask(kind(dev_id=unit, address=address, registers=words), writes=True)

    def close(self) -> None:
        client, self._client = self._client, None
        if client is not None and client.socket is not None:
            with suppress(OSError):
                client.socket.close()

    def describe(self, unit: int) -> str:
        return f"unit {unit} on {self.address.bus}"

    def _ask(self, request: ModbusPDU, *, writes: bool = False) -> ModbusPDU:
        device = self.describe(request.dev_id)
        for _ in range(_BUSY_TRIES):
            reply = self._exchange(request, may_repeat=not writes)
            if not reply.isError():
                return reply
            if reply.exception_code not in _BUSY_CODES:
                raise _refusal(device, request.address, reply.exception_code, writes)
            time.sleep(_BUSY_PAUSE_S)
        raise DeviceError(f"{device} says that it is busy.", f"Raise `poll_s`. {_ONE_CLIENT}")

    def _exchange(self, request: ModbusPDU, *, may_repeat: bool) -> ModbusPDU:
        unit = request.dev_id
        was_open = self._client is not None
        client = self._client or self._connect()
        pause(self._ready_s - time.monotonic())
        try:
            if self._is_rtu:
                self._drain(0)
            reply: ModbusPDU = client.execute(False, request)
            self._ready_s = time.monotonic() + self.request_pause_s
        except (ModbusIOException, struct.error):
            settings = "`unit`, `baud` and `parity`" if self.address.serial else "`unit`, `framing`"
            remedy = f"Check its power, its cable, {settings}, and that Modbus is turned on."
            raise self._lost(unit, "gave no valid reply in time.", remedy) from None
        except (ModbusException, OSError, termios.error):
            self.close()
            if was_open and may_repeat:  # devices drop a connection that they find idle
                return self._exchange(request, may_repeat=False)
            remedy = "Check the adapter's cable." if self.address.serial else _ONE_CLIENT
            raise NoReplyError(f"{self.describe(unit)} closed the connection.", remedy) from None
        if reply.function_code & 0x7F != request.function_code:
            raise self._lost(unit, "answered another request.", _ONE_CLIENT)
        return reply

    def _lost(self, unit: int, cause: str, remedy: str) -> NoReplyError:
        """Clear the link after a reply went missing, and return the error to raise."""
        if self._is_rtu:
            self._units_with_late_reply.add(unit)
            self._drain(self.timeout_s)
        if self.address.host:
            self.close()  # pymodbus would keep a dead socket for ever
        return NoReplyError(f"{self.describe(unit)} {cause}", remedy)

    def _drain(self, wait_s: float) -> None:
        """Throw away whatever has come, or comes within `wait_s`."""
        time.sleep(wait_s)
        channel = self._client.socket if self._client else None
        with suppress(OSError, termios.error):  # the next request reports a broken link
            if isinstance(channel, socket.socket):
                if select.select([channel], [], [], 0)[0]:
                    channel.recv(65536)
            elif channel is not None:
                channel.reset_input_buffer()

    def _connect(self) -> ModbusTcpClient | _SerialClient:
        # The channel is opened here because pymodbus hides why it could not be.
        self._client = self._open_serial() if self.address.serial else self._open_tcp()
        self.connections += 1
        self._ready_s = time.monotonic() + max(self.connect_pause_s, self.request_pause_s)
        return self._client

    def _open_tcp(self) -> ModbusTcpClient:
        host, port = self.address.host or "", self.address.port
        framer = FramerType.RTU if self._is_rtu else FramerType.SOCKET
        client = ModbusTcpClient(host, port=port, framer=framer, timeout=self.timeout_s, retries=0)
        try:
            client.socket = socket.create_connection((host, port), self.timeout_s)
        except ConnectionRefusedError:
            remedy = f"Turn on Modbus TCP in the device and check `port`. {_ONE_CLIENT}"
            raise UnreachableError(f"{self.address.bus} refused the connection.", remedy) from None
        except (OSError, UnicodeError) as error:
            reason = getattr(error, "strerror", None) or error
            raise UnreachableError(
                f"{self.address.bus} cannot be reached: {reason}.", "Check `host` and the network."
            ) from None
        return client

    def _open_serial(self) -> _SerialClient:
        line = self.address
        whole_reply_s = self.timeout_s + _LONGEST_FRAME_BITS / line.baud
        client = _SerialClient(line.bus, baudrate=line.baud, timeout=whole_reply_s, retries=0)
        try:
            client.socket = serial.Serial(
                header_uart.device(line.bus),
                baudrate=line.baud,
                parity=line.parity[0].upper(),
                stopbits=line.stop_bits,
                timeout=self.timeout_s,
                write_timeout=self.timeout_s,
                exclusive=True,
            )
        except (OSError, ValueError, termios.error) as error:
            remedies = {
                errno.ENOENT: "Plug in the adapter, and check `serial` against /dev/serial/by-id.",
                errno.EACCES: "Add this user to the group `dialout`.",
                errno.EAGAIN: "Another program holds it; stop that first.",
            }
            other = "Check that it is a serial port, and takes this `baud` and `parity`."
            remedy = header_uart.remedy(line.bus) or remedies.get(getattr(error, "errno", 0), other)
            raise UnreachableError(f"{line.bus} cannot be opened.", remedy) from None
        return client


def pause(duration_s: float) -> None:
    """Give a device the rest that its profile asks for."""
    if duration_s > 0:
        time.sleep(duration_s)


def _refusal(device: str, address: int, code: int, writes: bool) -> DeviceError:
    if code in _GATEWAY_CODES:
        return AbsentError(
            f"{device} does not answer its gateway.", "Check `unit`, and the device's cable."
        )
    if writes:
        return RefusedError(
            f"{device} refused a write to register {address} (exception {code}).",
            "Allow control by Modbus in the device's own settings, and check `profile`.",
        )
    return RefusedError(
        f"{device} refused a read of register {address} (exception {code}).",
        "Check `profile` and `unit` against `fairsun scan`.",
    )
