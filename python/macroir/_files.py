"""Reading text in any common encoding, and writing files atomically: completely or not at all."""

import json
import math
import mmap
import os
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from ._errors import InputError, shown

PathLike = str | os.PathLike[str]

# Left to choose among all encodings, charset-normalizer takes a short table for Chinese. Latin-1 has the five
# bytes that Windows-1252 lacks, so that a title in another code page does not keep a table from being read.
_NARROW_ENCODINGS = ["utf_8", "cp1252", "latin_1"]
_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]  # Their ASCII characters have zero bytes.

# Tables and recordings compress three- to thirtyfold. Only a small one, such as a protocol, does far better.
_MOST_COMPRESSION, _ALWAYS_UNPACKED, _MOST_UNPACKED = 100, 200 << 20, 4 << 30


class TooLarge(InputError):
    """A file that unpacks to too much, whatever its format."""


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"expected a file's path, not {shown(path)}")
    return Path(path)


def check_unpacked_size(size: int, packed: int, *, read_whole: bool = True) -> None:
    """Refuse a file of which `packed` bytes unpack to `size`, if that is more than real data would."""
    limit = max(_ALWAYS_UNPACKED, _MOST_COMPRESSION * packed)
    if size > limit or (read_whole and size > _MOST_UNPACKED):
        raise TooLarge(
            f"the file unpacks to too much: the limit is {_ALWAYS_UNPACKED >> 20} MB or {_MOST_COMPRESSION} "
            f"times its size, and at most {_MOST_UNPACKED >> 30} GB. If it is sound, save it without "
            "compression"
        )


def read_bytes(path: Path, limit: int | None = None, head: int = -1) -> bytes:
    """Read a file, or only its first `head` bytes, and decompress it if it is gzipped.

    A file of over `limit` bytes is refused. The errors do not name the file, because the caller adds that.
    """
    import gzip

    size = head if limit is None else limit + 1
    try:
        with open(path, "rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            if stream is not file and size < 0:
                # The size that gzip states is only modulo 4 GB. So it is measured, and nothing is kept yet.
                while stream.read(1 << 20):
                    check_unpacked_size(stream.tell(), file.tell())
                stream.seek(0)
            data = stream.read(size)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"the gzip file is cut short or damaged ({error})") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if limit is not None and len(data) > limit:
        raise InputError(f"the file is larger than the limit of {limit >> 20} MB")
    if not data:
        raise InputError("the file is empty")
    return data


def decode(data: bytes) -> str:
    """Turn bytes of an unknown encoding into text. It is an InputError if they are not text."""
    from charset_normalizer import from_bytes

    # The library judges by how much the result looks like prose, which a table does not. So it may refuse no
    # encoding for that, nor put another before UTF-8: in Windows-1252, "−40 mV" would lose its sign.
    encodings = _WIDE_ENCODINGS if b"\0" in data else _NARROW_ENCODINGS
    matches = from_bytes(data, cp_isolation=encodings, threshold=math.inf, preemptive_behaviour=False)
    match = min(matches, key=lambda match: match.encoding != "utf_8", default=None)
    if match is None or "\0" in (text := str(match)):
        raise InputError("this is not a text file, or it is cut short or damaged")
    return text


def read_text(path: Path, limit: int | None = None, head: int = -1) -> str:
    """Read a text file, and convert its line ends to newlines. `limit` and `head` are as in `read_bytes`."""
    return as_text(read_bytes(path, limit, head))


def as_text(data: bytes) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(
            "this is a spreadsheet or an archive, not text; save it as CSV, or as .xlsx if it is a table"
        )
    text = decode(data)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # This removes a repeated byte order mark, and the Ctrl-Z with which DOS programs end a file.
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if not text or text.isspace():
        raise InputError("the file is empty")
    return text


_noted_inputs: ContextVar[list[str]] = ContextVar("noted_inputs")


@contextmanager
def protecting_inputs() -> Iterator[None]:
    """Within the block, nothing is written over a file that was passed to `note_inputs`.

    A command runs in such a block, because its arguments do not show the files that an experiment file names.
    """
    token = _noted_inputs.set([])
    try:
        yield
    finally:
        _noted_inputs.reset(token)


def note_inputs(*paths: PathLike | None) -> None:
    _noted_inputs.get([]).extend(os.path.abspath(path) for path in paths if path is not None)


def protect(path: PathLike, inputs: Iterable[PathLike | None]) -> None:
    """Raise InputError if `path` is one of the input files, also through a link."""
    for source in [*inputs, *_noted_inputs.get([])]:
        with suppress(OSError):
            if source is not None and os.path.samefile(path, source):
                raise InputError(f"{path}: this is an input, and is not overwritten; choose another name")


def mapping_of(array: Any) -> mmap.mmap | None:
    """The mapped file that holds an array's numbers, if there is one."""
    while isinstance(array, np.ndarray):
        array = array.base
    return array if isinstance(array, mmap.mmap) else None


def require_unshrunk(array: Any) -> None:
    """Refuse a mapped array whose file has lost its end. Reading there would kill the process."""
    while isinstance(getattr(array, "base", None), np.ndarray):
        array = array.base
    if not (isinstance(array, np.memmap) and array.filename and (mapping := mapping_of(array))):
        return
    if mapping.size() < (needed := array.offset + array.nbytes):
        raise InputError(
            f"{array.filename}: the file has shrunk from {needed:,} to {mapping.size():,} bytes since it "
            "was opened; restore it, and open it again"
        )


def require_suffix(path: PathLike, what: str, *suffixes: str) -> None:
    """Refuse a file name whose suffix suggests another format. No suffix, or an added .gz, is accepted."""
    if Path(as_path(path).name.lower().removesuffix(".gz")).suffix not in ("", *suffixes):
        raise InputError(f"{path}: {what}, so its name must end in {' or '.join(suffixes)}")


def write_table(path: PathLike, parts: Iterable[str], inputs: Iterable[PathLike | None] = ()) -> None:
    """Write the text of a table atomically, under a name that ends in .csv or .txt."""
    protect(path, inputs := list(inputs))
    require_suffix(path, "the table is text", ".csv", ".txt")
    write_text(path, parts, inputs)


def writable(path: PathLike) -> Path:
    """The file that a path leads to. It is an error if one exists and cannot be replaced."""
    target = Path(os.path.realpath(as_path(path)))
    if target.exists() and not target.is_file():
        raise InputError(f"{path}: cannot be written: it is not an ordinary file")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"{path}: cannot be written: it is write-protected")
    try:
        with suppress(FileNotFoundError), open(target, "r+b"):
            pass
    except OSError as error:
        hint = "; if it is open in another program, such as Excel, close it" * isinstance(
            error, PermissionError
        )
        raise InputError(f"{path}: cannot be written: {error.strerror}{hint}") from None
    return target


@contextmanager
def replacing(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> Iterator[Path]:
    """Write a file atomically: yield a temporary path, and rename it to `path` when the block succeeds.

    If the block fails, any earlier file at `path` is left as it was. None of the `inputs` is ever replaced.
    """
    protect(path, inputs)
    target = writable(path)
    temporary = target.with_name(f".{os.urandom(6).hex()}{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with open(temporary, "r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode & 0o777)
        os.replace(temporary, target)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_text(path: PathLike, parts: str | Iterable[str], inputs: Iterable[PathLike | None] = ()) -> None:
    """Write UTF-8 text atomically, gzipped if the name ends in .gz."""
    import gzip

    opener: Any = gzip.open if str(path).lower().endswith(".gz") else open
    with replacing(path, inputs) as temporary, opener(temporary, "wb") as file:
        for part in [parts] if isinstance(parts, str) else parts:
            file.write(part.encode(errors="replace"))


def csv_header(names: Iterable[str]) -> str:
    """The header line of a CSV file. A name that a spreadsheet would run as a formula gets an apostrophe."""
    cells = ("'" + name if name.startswith(("=", "+", "-", "@", "\t", "\r")) else name for name in names)
    quoted = ('"' + c.replace('"', '""') + '"' if set(c) & set(',;"\n\r\t') else c for c in cells)
    return ",".join(quoted) + "\n"


def csv_rows(columns: Iterable[np.ndarray]) -> Iterator[str]:
    """Yield numeric columns as blocks of CSV lines, with enough digits to read back exactly. NaN is empty."""
    columns = list(columns)
    for start in range(0, len(columns[0]), 50_000):
        cells = (map(repr, column[start : start + 50_000].tolist()) for column in columns)
        yield "\n".join(map(",".join, zip(*cells, strict=True))).replace("nan", "") + "\n"


def plain(value: Any) -> Any:
    """Convert `value` to the types of strict JSON. A number that is not finite becomes None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_document(
    path: PathLike, kind: str, body: Mapping[str, Any], inputs: Iterable[PathLike | None] = ()
) -> None:
    """Write a result as a JSON file, marked with its kind and its format's version."""
    write_text(
        path, json.dumps(plain({"kind": f"macroir {kind}", "format": 1, **body}), indent=1) + "\n", inputs
    )


@contextmanager
def reading_document(path: PathLike, kind: str, newest: int = 1) -> Iterator[dict[str, Any]]:
    """Yield the content of a file from `write_document`, after checking its kind and version.

    If the block then trips over a missing or mistyped entry, that becomes an InputError that names the file.
    """
    try:
        body = json.loads(read_text(as_path(path)))
        if not isinstance(body, dict) or body.pop("kind", None) != f"macroir {kind}":
            raise InputError(f"this is not a macroir {kind} file")
        if (version := body.pop("format", None)) not in range(1, newest + 1):
            raise InputError(f"format {shown(version)} is not known to this version; upgrade macroir")
        yield body
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: the file is cut short or damaged ({error!r})") from None
