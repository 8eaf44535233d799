"""An array whose power loop runs on a Pico at the end of a serial line."""

import errno
import threading
import time
from contextlib import closing
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from drivers.errors import FairsunError
from drivers.hal import ArrayReading, Clock, Finding
from drivers.pico.link import BAUD, Decoder, encode
from drivers.pico.settings import PicoSettings
from drivers.system import header_uart

_LIMIT_LIFE_S = 5.0
_POLL_S = 0.2
_ANSWER_S = 0.5
_SILENT_S = 2.0
_Watts = Annotated[float, Meta(ge=0, le=1e7)]


class _Report(Struct, frozen=True):
    id: int
    rated_w: float
    state: str
    power_w: _Watts | None
    available_w: _Watts | None
    available_age_s: float
    held_by: str | None
    remedy: str
    latched: bool
    # Release 1 sends neither, does not limit charging, and cannot be told to clear a fault.
    charge_limited: bool = False
    battery_known: bool | None = None


class _Line:
    """One request, one report. The port is opened again after any failure."""

    def __init__(self, settings: PicoSettings) -> None:
        self._settings = settings
        self._port: Any = None
        self._decoder = Decoder()
        self._id = 0

    def ask(self, request: dict[str, object]) -> _Report | Finding:
        try:
            return self._exchange(request) or self._silence()
        except OSError as error:
            self.close()
            return self._port_problem(error)

    def _exchange(self, request: dict[str, object]) -> _Report | None:
        from serial import Serial

        if self._port is None:
            device = header_uart.device(self._settings.serial)
            self._port = Serial(device, BAUD, timeout=0.05, write_timeout=_ANSWER_S, exclusive=True)
        self._id = self._id % 1_000_000 + 1
        self._port.write(encode({**request, "id": self._id}))
        deadline_s = time.monotonic() + _ANSWER_S
        while time.monotonic() < deadline_s:
            for message in self._decoder.feed(self._port.read(self._port.in_waiting or 1)):
                try:
                    report = msgspec.convert(message, _Report)
                except msgspec.ValidationError:
                    continue
                if report.id == self._id:  # an answer to an earlier request is stale
                    return report
        return None

    def _silence(self) -> Finding:
        name = self._settings.name
        if self._decoder.other_version:
            remedy = "Copy this version's files to it."
            return Finding(name, "fault", "the Pico runs another version of Fairsun.", remedy)
        wiring = "Check its power, that main.py runs, and that TX and RX are crossed."
        remedy = header_uart.remedy(self._settings.serial) or wiring
        return Finding(name, "fault", f"no Pico answers on {self._settings.serial}.", remedy)

    def _port_problem(self, error: OSError) -> Finding:
        remedies: dict[int | None, str] = {
            errno.EACCES: "Join the group `dialout` (sudo adduser $USER dialout) and log in again.",
            errno.EAGAIN: "Stop the other program that has it open.",
        }
        other = header_uart.remedy(self._settings.serial) or "Check `serial` and the cable."
        remedy = remedies.get(error.errno, other)
        message = f"{self._settings.serial} cannot be used as a serial port."
        return Finding(self._settings.name, "fault", message, remedy)

    def close(self) -> None:
        if self._port is not None:
            self._port.close()
            self._port = None


def _judge(settings: PicoSettings, answer: _Report | Finding) -> Finding:
    name = settings.name
    if isinstance(answer, Finding):
        return answer
    if answer.state == "fault":
        then = "It will try again by itself."
        if answer.latched:
            release_1 = answer.battery_known is None
            then = "Then restart the Pico." if release_1 else "Then run `fairsun clear`."
        return Finding(name, "fault", f"stopped by {answer.held_by}.", f"{answer.remedy} {then}")
    if abs(answer.rated_w - settings.rated_w) > 0.01 * settings.rated_w:
        message = f"the Pico is rated {answer.rated_w:g} W, not {settings.rated_w:g} W."
        return Finding(name, "warning", message, "Make `rated_w` agree with its main.py.")
    if answer.held_by:
        return Finding(
            name, "ok" if answer.charge_limited else "warning", f"held back by {answer.held_by}."
        )
    return Finding(name, "ok", f"{answer.state}.")


def probe_pico(settings: PicoSettings) -> list[Finding]:
    """Ask for a report, changing nothing."""
    with closing(_Line(settings)) as line:
        answer = line.ask({})
        if isinstance(answer, Finding):  # noise on an idle line can spoil the first request
            answer = line.ask({})
    findings = [_judge(settings, answer)]
    if isinstance(answer, _Report) and not answer.battery_known:
        message = "The Pico has not been told the battery's charge voltage."
        remedy = (
            "Copy this version's files to it, and set `charge_v` or `chemistry` in its main.py."
        )
        findings.append(Finding(f"{settings.name} charging", "warning", message, remedy))
    return findings


class PicoArray:
    """A `hal.Array`. The Pico itself expires the limit, so a dead daemon cannot leave it high."""

    def __init__(
        self,
        settings: PicoSettings,
        clock: Clock,
        fallback_w: float | None,
        *,
        dry_run: bool = False,
    ) -> None:
        self.name = settings.name
        self._settings = settings
        self._clock = clock
        self._fallback_w = fallback_w
        self._dry_run = dry_run
        self._line = _Line(settings)
        self._limit = (fallback_w, clock())  # and when it expires
        self._reading: ArrayReading | None = None
        self._health = Finding(self.name, "warning", "waiting for the Pico's first answer.")
        self._heard_s = clock()
        self._report: _Report | None = None
        self._clear_until_s = 0.0
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._serve, name=f"pico {self.name}", daemon=True)

    def set_limit(self, limit_w: float | None) -> None:
        self._limit = (limit_w, self._clock() + _LIMIT_LIFE_S)

    def set_fallback(self, limit_w: float) -> None:
        self._fallback_w = limit_w

    def read(self) -> ArrayReading | None:
        return self._reading

    def health(self) -> Finding:
        return self._health

    def clear_fault(self) -> str | None:
        """Ask the Pico to clear its fault. Returns its reason, or None if there is none."""
        report = self._report
        if report is None or self._clock() - self._heard_s > _SILENT_S:
            raise FairsunError(f"The Pico of `{self.name}` does not answer. Check its line.")
        if report.state != "fault":
            return None
        if self._dry_run:
            raise FairsunError("This is a dry run, which tells the Pico nothing.")
        if report.battery_known is None:
            raise FairsunError(f"The Pico of `{self.name}` runs release 1. Restart it instead.")
        self._clear_until_s = self._clock() + _SILENT_S
        return report.held_by

    def start(self) -> None:
        self._thread.start()

    def alive(self) -> bool:
        return self._thread.is_alive()

    def close(self) -> None:
        """Leave the Pico at the fallback at once."""
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()
        self._limit = (self._fallback_w, self._clock())
        self.exchange()
        self._line.close()

    def _serve(self) -> None:
        self.exchange()
        while not self._stopping.wait(_POLL_S):
            self.exchange()

    def exchange(self) -> None:
        limit_w, expires_s = self._limit
        request: dict[str, object] = {
            "limit_w": _on_the_wire(limit_w),
            "life_s": round(max(expires_s - self._clock(), 0.0), 2),
            "fallback_w": _on_the_wire(self._fallback_w),
        }
        if clearing := self._clock() < self._clear_until_s:  # repeated until it is answered
            request["clear"] = True
        answer = self._line.ask({} if self._dry_run else request)
        now_s = self._clock()
        if isinstance(answer, _Report):
            self._heard_s, self._report = now_s, answer
            if clearing:
                self._clear_until_s = 0.0
            self._note(answer, now_s)
        elif now_s - self._heard_s < _SILENT_S:
            return  # one lost line is no fault
        self._health = _judge(self._settings, answer)

    def _note(self, report: _Report, now_s: float) -> None:
        if report.power_w is not None:
            available_w = report.available_w
            self._reading = ArrayReading(
                at_s=now_s,
                power_w=report.power_w,
                available_w=None if available_w is None else max(available_w, report.power_w),
                available_age_s=report.available_age_s,
                state=report.state,
                held_by=report.held_by,
            )


def _on_the_wire(limit_w: float | None) -> float | None:
    """JSON has no infinity, and what is not a number counts as zero."""
    if limit_w is None:
        return None
    return round(min(limit_w, 1e9), 1) if limit_w > 0 else 0.0
