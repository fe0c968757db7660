"""Reading text as people save it, and writing files atomically."""

from __future__ import annotations

import codecs
import errno
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import BinaryIO

from qlest.errors import DeckError, Place, notify, suggest

MEGABYTE = 1 << 20
_OPEN_STREAM = re.compile(r"/dev/(stdout|stderr|fd/\d+)")
_BEFORE_WRITING: dict[int | None, str] = {
    errno.ENOSPC: "Free some space, or choose",
    errno.EACCES: "If another program has it open, close it there. Or choose",
}

Reader = Callable[[Path, int, Place | None], bytes]  # like `read_bytes`

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_stream(stream: BinaryIO, name: str, limit: int) -> bytes:
    """All of a stream, refusing one of more than `limit` bytes."""
    raw = stream.read(limit + 1)
    if len(raw) > limit:
        raise DeckError(
            f"the file is larger than the limit of {limit // MEGABYTE} MB",
            "Check that it is the right file, or split it.",
            Place(name),
        )
    return raw


def read_bytes(path: Path, limit: int, named_at: Place | None = None) -> bytes:
    """A file's content. `named_at` is the deck line that asked for it."""
    try:
        with path.open("rb") as stream:
            return read_stream(stream, str(path), limit)
    except FileNotFoundError:
        beside = [
            other.name for other in path.parent.glob("*") if other.suffix.lower() == path.suffix.lower()
        ]
        remedy = suggest(path.name, beside, "Check the path.")
        raise DeckError(f"there is no file {path}", remedy, named_at) from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        remedy = "Name a readable file" + ", or close it where it is open" * isinstance(
            error, PermissionError
        )
        raise DeckError(f"cannot read {path}: {reason}", f"{remedy}.", named_at) from None


def decode(raw: bytes, name: str, encoding: str | None = None) -> str:
    """Text with `\\n` line ends, from UTF-8, UTF-16, UTF-32 or, with a note, Windows-1252."""
    marked = next((codec for mark, codec in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    codec = marked or encoding or _unmarked_utf16(raw)
    try:
        text = raw.decode(codec or "utf-8")
    except UnicodeError as error:
        place = Place(name, raw.count(b"\n", 0, getattr(error, "start", 0)) + 1)
        if codec:
            raise DeckError(f"the file is not valid {codec}", "Save it again as UTF-8.", place) from None
        text = _western(raw)
        if "\0" not in text:
            notify(f"{place}: not UTF-8, so read as Windows-1252. If letters look wrong, save it as UTF-8.")
    # DOS editors end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text and text.count("\0") < len(text) / 4 and not re.search("[\1-\10\16-\31]", text):
        text = text.replace("\0", " ")  # padding, as loggers and fixed-width exports leave it
    if "\0" in text:
        raise DeckError("this is not a text file", "Save it as plain text in UTF-8.", Place(name))
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _western(raw: bytes) -> str:
    """Windows-1252, except that a UTF-8 file with a few bytes pasted in from it keeps its other letters."""
    text = raw.decode("utf-8", errors="surrogateescape")
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    strays = len(raw) - len(text.encode("utf-8", errors="ignore"))
    if 2 * strays > beyond_ascii:
        return raw.decode("cp1252", errors="replace")
    return text.translate({0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)})


def _unmarked_utf16(raw: bytes) -> str | None:
    head = raw[:400]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def same_file(one: Path, other: Path) -> bool:
    """Whether both are one existing file, by any route. A device or pipe is not a file."""
    try:
        return one.is_file() and one.samefile(other)
    except (OSError, ValueError):
        return False


def refuse_overwrite(output: Path | None, writer: str, source: Path) -> None:
    if output and same_file(output, source):
        raise DeckError(f"{writer} would overwrite the input {source}", "Choose another name.")


def remove_partial_files(folder: Path) -> None:
    """What `write_atomically` leaves, hidden, when its process is killed."""
    for path in folder.rglob(".*.partial"):
        if re.fullmatch(r"\..+\.[0-9]+\.partial", path.name):
            path.unlink(missing_ok=True)


def write_atomically(path: Path, content: str | bytes | Iterable[str]) -> None:
    """Replace a file whole or not at all, making its folder if need be."""
    parts = [content] if isinstance(content, str | bytes) else content
    data = (part.encode("utf-8", errors="replace") if isinstance(part, str) else part for part in parts)
    try:
        if (path.exists() and not path.is_file()) or _OPEN_STREAM.fullmatch(path.as_posix()):
            # A device or pipe cannot be renamed over, and a log that the shell has open must not be.
            with path.open("ab") as device:
                device.writelines(data)
            return
        target = path.resolve()
        if target.exists() and not os.access(target, os.W_OK):  # a rename would ignore that
            raise PermissionError(errno.EACCES, "the file is read-only")
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f".{target.name[:50]}.{os.getpid()}.partial")
        try:
            with partial.open("wb") as stream:
                stream.writelines(data)
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                partial.chmod(target.stat().st_mode)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        reason = "a part of its path is a file" if isinstance(error, FileExistsError) else error.strerror
        remedy = _BEFORE_WRITING.get(error.errno, "Choose")
        raise DeckError(f"cannot write {path}: {reason}", f"{remedy} another path.") from None
