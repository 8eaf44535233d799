"""What every stage of reading shares: the file's name, the user's options, and the notes."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from drivers.errors import FairsunError
from firmware.traces.options import ReadOptions


class NoReadingsError(FairsunError):
    """Nothing here is a table of times and values, as on a workbook's cover sheet."""


@dataclass(frozen=True)
class Context:
    source: str
    options: ReadOptions
    default_unit: str = ""
    _subjects: dict[str, list[str]] = field(default_factory=dict)

    def where(self, line: int | None = None) -> str:
        return self.source if line is None else f"{self.source}, line {line}"

    def error(self, problem: str, line: int | None = None) -> FairsunError:
        return FairsunError(f"{self.where(line)}: {problem}")

    def note(self, remark: str, subject: str = "") -> None:
        """Record an assumption or a repair. One remark on many subjects makes one note."""
        subjects = self._subjects.setdefault(remark, [])
        if subject and subject not in subjects:
            subjects.append(subject)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(
            f"{listed(subjects)}: {remark}" if subjects else remark
            for remark, subjects in self._subjects.items()
        )


def quoted(text: str) -> str:
    return f"`{text}`" if len(text) <= 60 else f"`{text[:57]}...`"


def listed(names: Sequence[str], most: int = 4) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(quoted, names[:most])) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
