"""The server's end of a TCP connection or a pty: frames in, frames out."""

import os
import select
import socket
import struct
import threading
import tty
from collections.abc import Callable
from contextlib import suppress

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from drivers.errors import FairsunError

Answer = Callable[[int, bytes], bytes | None]
"""From a unit and a request to the reply, or None for silence. May raise ConnectionResetError."""


class Wire:
    def __init__(self, answer: Answer, *, rtu: bool, baud: int | None) -> None:
        self.connections = 0
        self._answer = answer
        self._rtu = rtu
        self._byte_s = 10 / baud if baud else 0.0
        self._closing = threading.Event()
        self._alarm, self._ring = socket.socketpair()
        self._threads: list[threading.Thread] = []

    def listen(self, port: int) -> int:
        try:
            listener = socket.create_server(("127.0.0.1", port))
        except OSError as error:
            reason = os.strerror(error.errno or 0).lower()
            raise FairsunError(f"port {port}: {reason}. Choose another port.") from None
        self._spawn(lambda: self._accept(listener))
        return int(listener.getsockname()[1])

    def open_pty(self) -> str:
        ours, theirs = os.openpty()
        tty.setraw(theirs)
        name = os.ttyname(theirs)

        def serve() -> None:
            # Holding their end open too lets clients come and go.
            try:
                while not self._closing.is_set():
                    self._converse(ours)
            finally:
                os.close(ours)
                os.close(theirs)

        self._spawn(serve)
        return name

    def close(self) -> None:
        self._closing.set()
        self._ring.close()
        while self._threads:
            self._threads.pop(0).join()
        self._alarm.close()

    def _spawn(self, work: Callable[[], None]) -> None:
        thread = threading.Thread(target=work, name="simulated modbus", daemon=True)
        thread.start()
        self._threads.append(thread)

    def _is_readable(self, channel: int, timeout_s: float | None = None) -> bool:
        ready = select.select([channel, self._alarm.fileno()], [], [], timeout_s)[0]
        return bool(ready) and not self._closing.is_set()

    def _accept(self, listener: socket.socket) -> None:
        def serve(connection: socket.socket) -> None:
            with connection:
                self._converse(connection.fileno())
                # Close with a reset, as small devices do.
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

        with listener:
            while self._is_readable(listener.fileno()):
                connection, _ = listener.accept()
                self.connections += 1
                threading.Thread(target=serve, args=(connection,), daemon=True).start()

    def _converse(self, channel: int) -> None:
        framer = (FramerRTU if self._rtu else FramerSocket)(DecodePDU(True))
        buffer = b""
        with suppress(OSError, ValueError):
            while not self._closing.is_set():
                used, unit, transaction, request = framer.decode(buffer)
                buffer = buffer[used:]
                if request and (reply := self._answer(unit, request)):
                    frame = framer.encode(reply, unit, transaction)
                    self._closing.wait((used + len(frame) + 7) * self._byte_s)
                    os.write(channel, frame)
                if used:
                    continue
                if not self._is_readable(channel, 0.5 if buffer else None):
                    buffer = b""  # half a frame, and then nothing
                elif data := os.read(channel, 512):
                    buffer += data
                else:
                    return
