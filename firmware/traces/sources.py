"""Files, folders and archives, within the size limits."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from drivers.files import MIB, read_bytes
from firmware.traces.context import Context
from firmware.traces.delimited import decode, split_text
from firmware.traces.sheet import Sheet, tidy

MAX_FILE_BYTES = 256 * MIB
MAX_MARKUP_BYTES = 64 * MIB  # XML, JSON and unpacked workbooks take far more memory and time
MAX_FOLDER_BYTES = 1024 * MIB
MAX_FILES = 2000

_SUFFIXES = {
    ".csv",
    ".tsv",
    ".txt",
    ".dat",
    ".xlsx",
    ".xlsm",
    ".xls",
    ".xml",
    ".json",
    ".zip",
    ".gz",
}
_UNPACK_ERRORS = (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError, ValueError)


def load(path: Path, context: Context) -> bytes:
    data = read_bytes(path, limit_bytes=MAX_FILE_BYTES)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_FILE_BYTES + 1)
        except _UNPACK_ERRORS:
            raise context.error("the archive is damaged. Download it again.") from None
        check_size(len(data), MAX_FILE_BYTES, context)
    return data


def check_size(size_bytes: int, limit_bytes: int, context: Context) -> None:
    if size_bytes > limit_bytes:
        raise context.error(
            f"holds more than the limit of {limit_bytes // MIB} MiB. "
            "Split it, or export a shorter period as CSV."
        )


def _is_export(name: PurePosixPath | Path, context: Context) -> bool:
    if name.name.startswith((".", "~$")) or "__MACOSX" in name.parts:
        return False
    if name.suffix.lower() in _SUFFIXES and name.stem.lower() != "readme":
        return True
    context.note("not an export; left out.", tidy(name.name))
    return False


def folder_files(folder: Path, context: Context) -> list[Path]:
    paths = [
        path for path in sorted(folder.iterdir()) if path.is_file() and _is_export(path, context)
    ]
    _check_count(len(paths), context)
    check_size(sum(path.stat().st_size for path in paths), MAX_FOLDER_BYTES, context)
    return paths


def _check_count(count: int, context: Context) -> None:
    if not 0 < count <= MAX_FILES:
        raise context.error(f"holds {count:,} CSV, xlsx or XML files. It needs 1 to {MAX_FILES:,}.")


def _open_zip(data: bytes, context: Context) -> zipfile.ZipFile | None:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise context.error("an old .xls or a locked workbook. Save it as xlsx or CSV.")
    if not data.startswith(b"PK\x03\x04"):
        return None
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except _UNPACK_ERRORS:
        raise context.error("the workbook or archive is damaged. Download it again.") from None
    if "content.xml" in archive.namelist():
        raise context.error("an OpenDocument file. Save it as xlsx or CSV.")
    # Unpacking never yields more than the sizes stated here.
    limit_bytes = MAX_MARKUP_BYTES if _is_workbook(archive) else MAX_FILE_BYTES
    check_size(sum(member.file_size for member in archive.infolist()), limit_bytes, context)
    return archive


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    return "[Content_Types].xml" in archive.namelist()


def zip_members(data: bytes, context: Context) -> Iterator[tuple[str, bytes]]:
    """The exports in a zip file; none if it is a workbook or no zip file."""
    archive = _open_zip(data, context)
    if archive is None or _is_workbook(archive):
        return
    files = sorted({name for name in archive.namelist() if not name.endswith("/")})
    names = [name for name in files if _is_export(PurePosixPath(name), context)]
    _check_count(len(names), context)
    for name in names:
        try:
            yield name, archive.read(name)
        except _UNPACK_ERRORS:
            raise context.error("the archive is damaged or locked. Unpack it first.") from None


def open_document(data: bytes, context: Context) -> dict[str, Sheet] | str:
    """A workbook's or a CSV file's sheets by name, or the text of XML or JSON."""
    if archive := _open_zip(data, context):
        from firmware.traces.workbook import read_workbook

        if not _is_workbook(archive):
            raise context.error("a zip archive. Unpack it first.")
        return read_workbook(data, context)
    text = decode(data, context)
    start = "".join(text[:2000].split())
    if not start and not text.strip():
        raise context.error("the file is empty. Export it again.")
    if start.startswith(("<", '{"', "[{", "[[")):
        check_size(len(text), MAX_MARKUP_BYTES, context)
        return text
    return {"": split_text(text, context)}
