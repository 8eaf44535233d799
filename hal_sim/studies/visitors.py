"""Stand-ins for browsers, which ask for what the dashboard's pages ask for."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime
from http.client import HTTPConnection, HTTPResponse
from urllib.parse import urlsplit

from drivers.errors import FairsunError
from firmware.web.assets import listing

# A real page asks every minute. A short run asks more often, so that it cannot miss the cost.
_HISTORY_EVERY_FRAMES = 10
_ARRIVALS_S = 5.0


class _Visitor:
    def __init__(self, url: str, token: str) -> None:
        self._address = urlsplit(url).netloc
        self._headers = {"Authorization": f"Bearer {token}", "Accept-Encoding": "gzip"}
        self._connection = HTTPConnection(self._address, timeout=60)

    def open(self, path: str) -> HTTPResponse:
        self._connection.request("GET", path, headers=self._headers)
        answer = self._connection.getresponse()
        if answer.status != 200:
            raise FairsunError(f"{path} answered {answer.status}: {answer.read().decode()}")
        return answer

    def fetch(self, paths: list[str]) -> int:
        """The bytes received, with their headers."""
        with closing(self._connection):
            answers = (self.open(path) for path in paths)
            return sum(len(answer.headers.as_bytes()) + len(answer.read()) for answer in answers)


def _files() -> list[str]:
    return [f"/{name}" for name in listing()]


def _history() -> list[str]:
    today = datetime.now(UTC).date().isoformat()
    return [f"/api/history?period={today}&by=slot", f"/api/history?period={today[:7]}&by=day"]


def first_load_bytes(url: str, token: str) -> int:
    return _Visitor(url, token).fetch([*_files(), "/api/status", *_history()])


def answer_ms(url: str, token: str, period: str, owners: list[str]) -> dict[str, float]:
    """Each question is asked once, so no answer comes from a cache."""
    history = f"/api/history?period={period}"
    questions = {
        "site by day": [f"{history}&by=day"],
        "site by month": [f"{history}&by=month"],
        "one owner by day": [f"{history}&by=day&owner={owners[0]}"],
        "every owner in turn by month": [f"{history}&by=month&owner={name}" for name in owners],
        "statement of every owner": [f"/api/statement?period={period}"],
    }
    times_ms = {}
    for question, paths in questions.items():
        started_s = time.perf_counter()
        _Visitor(url, token).fetch(paths)
        times_ms[question] = 1000 * (time.perf_counter() - started_s)
    return times_ms


def watch(url: str, tokens: list[str], dashboards: int, seconds: float) -> None:
    """Open dashboards and keep them open. Each reads a statement; the first watches the bench."""
    end_s = time.monotonic() + seconds

    def one(number: int) -> None:
        time.sleep(min(_ARRIVALS_S, seconds) * number / dashboards)
        token = tokens[number % len(tokens)]
        visitor = _Visitor(url, token)
        visitor.fetch(_files())
        with closing(_Visitor(url, token).open("/api/events")) as stream:
            frames = (line for line in stream if line.startswith(b"data:"))
            for count, _ in enumerate(frames):
                if count % _HISTORY_EVERY_FRAMES == 0:
                    visitor.fetch(_history())
                if count == number:
                    visitor.fetch([f"/api/statement?period={datetime.now(UTC):%Y-%m}"])
                if number == 0:
                    visitor.fetch(["/api/bench"] * 2)
                if time.monotonic() >= end_s:
                    return
        raise FairsunError("A dashboard's event stream ended early.")

    with ThreadPoolExecutor(max(dashboards, 1)) as threads:
        list(threads.map(one, range(dashboards)))
    time.sleep(max(end_s - time.monotonic(), 0))
