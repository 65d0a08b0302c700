"""Files that survive a killed process and an editor."""

import codecs
import contextlib
import json
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

MOST_BYTES = 2**28  # Of a table: some ten million rows. Reading takes several times that in memory.
_BYTES_TO_TELL_TEXT = 512


class TooLargeError(ValueError):
    """A file is above `MOST_BYTES`."""


class UnknownFormatError(ValueError):
    """A file is of no kind that we read."""


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Write a file that appears whole or not at all."""
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "wb") as file:
            yield file
        with open(temporary, "ab") as file:  # The writer may have closed its handle.
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def check_header(path: Path | str, header: Any, kind: str, version: int) -> None:
    if not isinstance(header, dict) or header.get("format") != kind or type(header.get("version")) is not int:
        raise ValueError(f"{path} is not an {kind} file. Pass the path of one, or of a file that does not exist yet.")
    check_version(path, header["version"], version)


def check_version(name: Path | str, found: int, newest: int) -> None:
    if found > newest:
        raise ValueError(
            f"{name} has the newer format version {found}, and this release reads up to {newest}. Upgrade sntd-gym."
        )


def check_size(path: Path, size: int, most: int = MOST_BYTES) -> None:
    if size > most:
        raise TooLargeError(
            f"{path} holds {size / 2**20:,.0f} MiB, above the limit of {most // 2**20} MiB. Read the part that "
            "you need yourself, and pass it as a DataFrame."
        )


def _marked_encoding(data: bytes) -> str | None:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    return "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else None


def read_as_utf8(path: Path) -> bytes:
    """A text file of someone else's. One in an old code page is read as Windows-1252, which keeps its ASCII right."""
    check_size(path, path.stat().st_size)
    data = path.read_bytes()
    head = data[:_BYTES_TO_TELL_TEXT]
    encoding = _marked_encoding(data)
    if encoding is None and head[:2].count(0) == 1 and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[0] else "utf-16-be"
    if encoding is not None:
        return data.decode(encoding, errors="replace").encode()
    if b"\0" in head.rstrip(b"\0") or head.startswith((b"PK\x03\x04", b"\x80", b"\x1f\x8b")):
        raise UnknownFormatError(f"{path} is not a text file.")
    try:
        return data if data.isascii() else data.decode("utf-8-sig").encode()
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace").encode()


def _lines(path: Path) -> Iterator[str]:
    with path.open("rb") as file:
        encoding = _marked_encoding(file.read(4)) or "utf-8-sig"
    try:
        with path.open(encoding=encoding) as file:
            yield from file
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not UTF-8 text. If it is the right file, save it again as UTF-8.") from None


def read_records(path: Path, kind: str, version: int, report: Callable[[str], None]) -> Iterator[tuple[int, dict]]:
    """The numbered records of a JSON Lines file. A record that was cut short is reported and skipped."""
    opening = json.dumps({"format": kind})[:-1]
    has_begun = False
    for number, line in enumerate(_lines(path), 1):
        if not (line := line.strip("\ufeff\x00\x1a \t\xa0\n")):
            continue
        try:
            record = json.loads(line)
        except json.JSONDecodeError:
            if opening.startswith(line[: len(opening)]) or (has_begun and line.startswith("{")):
                report(f"{path}, line {number}: skipped an incomplete record, as a killed process leaves.")
                continue
            record = None
        check_header(f"{path}, line {number},", record, kind, version)
        has_begun = True
        yield number, record


def _append_whole(file: IO[bytes], data: bytes) -> None:
    """Add to an unbuffered file. A full disk leaves it as it was."""
    size = file.seek(0, os.SEEK_END)
    try:
        while data:
            data = data[file.write(data) :]
    except OSError:
        file.truncate(size)
        raise
    os.fsync(file.fileno())


def append_record(path: Path, kind: str, version: int, record: dict[str, Any]) -> None:
    """Add a line, and return once it is on disk."""
    line = json.dumps({"format": kind, "version": version, **record}, allow_nan=False).encode() + b"\n"
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "a+b", buffering=0) as file:
        file.seek(0)
        if file.read(2) not in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, b"\0\0"):
            file.seek(max(0, file.seek(0, os.SEEK_END) - 1))
            _append_whole(file, line if file.read(1) in (b"", b"\n") else b"\n" + line)
            return
    text = "".join(_lines(path))  # An editor changed the encoding, and two must not be mixed.
    with replacing(path) as whole:
        whole.write(text.encode() + b"\n" + line)
