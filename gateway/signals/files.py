"""Opens log files, unpacking and decoding them by their content, within limits."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path, PurePosixPath
from typing import Any, Self

from gateway.errors import InputError

MAX_LINE_CHARS = 1_000_000
"""2,000 cells with their temperatures, as JSON, take a tenth of this."""
MAX_FILES = 10_000
READ_BYTES = 1 << 18
DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
PACKED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
NOT_LOGS = re.compile(
    r"(^|/)(\.|__MACOSX|readme|licen[cs]e)|\.(md|pdf|png|jpe?g|dbc|toml|ini)$", re.IGNORECASE
)
"""What lies beside the logs in a folder or an archive."""
DOCUMENT_PARTS = re.compile(r"\[Content_Types]\.xml|mimetype|.*\.ndc")
"""A zip that holds one of these is a single document: a workbook, or Neware's .ndax."""
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, ValueError)
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# Digits are the same in UTF-8 and in every code page, so only a name's odd letter rests on this.
codecs.register_error("packwatch-cp1252", _as_windows_text)


class LogFile:
    """A file, or one member of a zip. Each `with` opens it anew."""

    binary: io.BufferedReader

    def __init__(self, path: Path, max_gb: float, member: str | None = None) -> None:
        self.path, self.max_gb, self.member = path, max_gb, member
        self.name = f"{path}:{member}" if member else str(path)
        suffixes = [suffix.lower() for suffix in PurePosixPath(member or path.name).suffixes]
        self.suffix = next((suffix for suffix in reversed(suffixes) if suffix not in PACKED_SUFFIXES), "")
        self.share_read = 0.0
        self.is_named = member is None
        """By the user, and not merely found in a folder or a zip."""

    def __enter__(self) -> Self:
        with ExitStack() as stack, _naming_damage(self.name):
            stored: Any
            if self.member:
                archive = stack.enter_context(zipfile.ZipFile(self.path))
                stored, size = (
                    stack.enter_context(archive.open(self.member)),
                    archive.getinfo(self.member).file_size,
                )
                self.check_size(size)
            else:
                stored, size = stack.enter_context(self.path.open("rb")), self.path.stat().st_size
            start = stored.peek(8)
            unpack = next(
                (opener for magic, opener in DECOMPRESSORS.items() if start.startswith(magic)), None
            )
            stream = stack.enter_context(unpack(stored)) if unpack else stored

            def after_read() -> None:
                self.share_read = min(1.0, stored.tell() / max(size, 1))
                if unpack:
                    self.check_size(stream.tell())

            self.binary = io.BufferedReader(_Watched(stream, self.name, after_read), READ_BYTES)
            self._close = stack.pop_all().close
        return self

    def __exit__(self, *exception: object) -> None:
        self._close()

    def check_size(self, unpacked_bytes: int) -> None:
        if unpacked_bytes > self.max_gb * 1e9:
            raise InputError(
                f"{self.name}: unpacks to more than {self.max_gb:g} GB. If it is meant to, raise --max-log-gb"
            )

    def lines(self, encoding: str | None = None) -> Iterator[str]:
        return chain.from_iterable(self.line_batches(encoding))

    def line_batches(self, encoding: str | None = None) -> Iterator[list[str]]:
        """The lines without their ends, some hundred kilobytes at a time."""
        encoding = _marked_encoding(self.binary.peek(8)) or encoding or "utf-8"
        errors = "packwatch-cp1252" if encoding.startswith("utf-8") else "replace"
        decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(errors), translate=True)
        rest, count = "", 0
        while True:
            data = self.binary.read(READ_BYTES)
            with _naming_damage(self.name):
                # A power cut leaves runs of NUL in a file.
                lines = (rest + decoder.decode(data, final=not data).replace("\0", "")).split("\n")
            if len(lines[0]) > MAX_LINE_CHARS:
                raise InputError(
                    f"{self.name}: line {count + 1} is longer than {MAX_LINE_CHARS:,} characters; "
                    "a log has one row to a line"
                )
            rest = lines.pop()
            count += len(lines)
            if lines:
                yield lines
            if not data:
                break
        if rest:
            yield [rest]


def log_files(paths: Sequence[Path], max_gb: float) -> list[LogFile]:
    """The logs in some files, folders and zips."""
    files = []
    for path in paths:
        if path.is_dir():
            inside = [file for file in path.iterdir() if file.is_file() and not NOT_LOGS.search(file.name)]
            found = log_files(sorted(inside, key=lambda file: natural_order(file.name)), max_gb)
            for file in found:
                file.is_named = False
        else:
            found = _logs_in_file(path, max_gb)
        if not found:
            raise InputError(f"{path}: holds no log files")
        files += found
    if len(files) > MAX_FILES:
        raise InputError(f"{paths[0]}: a log may have {MAX_FILES:,} files, and this has {len(files):,}")
    return files


def _logs_in_file(path: Path, max_gb: float) -> list[LogFile]:
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: a log is read more than once, so it must be a file and not a pipe")
    whole = LogFile(path, max_gb)
    with _naming_damage(str(path)):
        with path.open("rb") as file:
            if not file.read(4).startswith(ZIP_MAGIC):
                return [whole]
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
    whole.check_size(sum(member.file_size for member in members))
    names = [member.filename for member in members if member.file_size]
    if any(DOCUMENT_PARTS.fullmatch(name) for name in names):
        return [whole]
    return [
        LogFile(path, max_gb, name) for name in sorted(names, key=natural_order) if not NOT_LOGS.search(name)
    ]


def natural_order(name: str) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if re.match(rb"([^\0]\0){4}", start):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(\0[^\0]){4}", start) else None


@contextmanager
def _naming_damage(name: str) -> Iterator[None]:
    try:
        yield
    except DAMAGE as error:
        reason = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        raise InputError(f"{name}: cannot be read: {reason}") from None


class _Watched(io.RawIOBase):
    """Passes a stream on, reporting each read and naming the file in errors."""

    def __init__(self, stream: io.BufferedIOBase, name: str, after_read: Callable[[], None]) -> None:
        self._stream, self._name, self._after_read = stream, name, after_read

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        with _naming_damage(self._name):
            position = self._stream.seek(offset, whence)
        self._after_read()
        return position

    def tell(self) -> int:
        return self._stream.tell()

    def readinto(self, buffer: Any) -> int:
        with _naming_damage(self._name):
            count = self._stream.readinto(buffer)
        self._after_read()
        return count
