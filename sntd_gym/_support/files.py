"""Files that survive a killed process and an editor."""

import codecs
import contextlib
import json
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any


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
    if header["version"] > version:
        raise ValueError(
            f"{path} has the newer format version {header['version']}, and this release reads up to {version}. "
            "Upgrade sntd-gym."
        )


def _decode(path: Path) -> str:
    data = path.read_bytes()
    for marks, name in (
        ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
        ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
        ((b"",), "utf-8-sig"),
    ):
        if data.startswith(marks):
            with contextlib.suppress(UnicodeDecodeError):
                return data.decode(name)
    raise ValueError(f"{path} is not UTF-8 text. If it is the right file, save it again as UTF-8.")


def read_records(path: Path, kind: str, version: int, report: Callable[[str], None]) -> list[tuple[int, dict]]:
    """The numbered records of a JSON Lines file. A record that was cut short is reported and skipped."""
    opening = json.dumps({"format": kind})[:-1]
    records: list[tuple[int, dict]] = []
    for number, line in enumerate(_decode(path).replace("\r\n", "\n").replace("\r", "\n").split("\n"), 1):
        if not (line := line.strip("\ufeff\x00\x1a \t\xa0")):
            continue
        try:
            record = json.loads(line)
        except json.JSONDecodeError:
            if opening.startswith(line[: len(opening)]) or (records and line.startswith("{")):
                report(f"{path}, line {number}: skipped an incomplete record, as a killed process leaves.")
                continue
            record = None
        check_header(f"{path}, line {number},", record, kind, version)
        records.append((number, record))
    return records


def append_record(path: Path, kind: str, version: int, record: dict[str, Any]) -> None:
    """Add a line, and return once it is on disk."""
    line = json.dumps({"format": kind, "version": version, **record}, allow_nan=False).encode() + b"\n"
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "a+b") as file:
        file.seek(0)
        if file.read(2) not in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, b"\0\0"):
            file.seek(max(0, file.seek(0, os.SEEK_END) - 1))
            file.write(line if file.read(1) in (b"", b"\n") else b"\n" + line)
            file.flush()
            os.fsync(file.fileno())
            return
    text = _decode(path)  # An editor changed the encoding, and two must not be mixed.
    with replacing(path) as whole:
        whole.write(text.encode() + b"\n" + line)
