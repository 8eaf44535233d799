"""Bounds on connections, so that idle ones cannot use up the files that the drivers also need."""

import asyncio

from uvicorn.protocols.http.h11_impl import H11Protocol

from firmware.web.sharing import MAX_STREAMS

MAX_CONNECTIONS = 4 * MAX_STREAMS
SILENT_S = 10.0


class BoundedConnection(H11Protocol):
    """uvicorn by itself accepts any number, and waits for ever for a request to be finished."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        if len(self.connections) > MAX_CONNECTIONS:
            transport.abort()
        else:
            self.loop.call_later(SILENT_S, self._close_if_silent, None)

    def _close_if_silent(self, request_before: object) -> None:
        answering = self.cycle is not None and not self.cycle.response_complete
        if self.cycle is request_before and not answering:
            self.transport.close()
        elif not self.transport.is_closing():
            self.loop.call_later(SILENT_S, self._close_if_silent, self.cycle)
