"""Fetch the bytes of a file or of standard input, and decode them if they are text."""

import codecs
import importlib
import io
import os
import re
import sys
from typing import IO

from jaxnsts._base.errors import InputError
from jaxnsts._files.request import LIMITS, Request, check_size

_COMPRESSIONS = {rb"\x1f\x8b": "gzip", rb"BZh[1-9]1AY": "bz2", rb"\xfd7zXZ\x00": "lzma"}
# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"]
_CODE_PAGES += ["cp874", "cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850"]
_SAVE_AS = "save the table as CSV, xlsx or Parquet"
_OTHER_FORMATS = {
    b"%PDF-": "a PDF document",
    b"ARROW1": "an Arrow (Feather) file",
}


def fetch(file: str | IO[bytes]) -> bytes:
    """The contents of ``file``, or of standard input for ``-``, unpacked if compressed."""
    try:
        if not isinstance(file, str):
            data = _read_within_limit(file)
        elif file == "-":
            if sys.stdin is None or sys.stdin.isatty():
                raise InputError("nothing is piped to standard input; give a file's name")
            data = _read_within_limit(sys.stdin.buffer)
        elif os.path.isdir(file):
            raise InputError(f"{file} is a directory; give a file in it")
        else:
            with open(file, "rb") as stream:
                check_size(bytes=os.fstat(stream.fileno()).st_size)
                data = _read_within_limit(stream)
    except FileNotFoundError as error:
        hint = "download it first" if "://" in str(file) else "check the name and the folder"
        raise InputError(f"there is no such file: {file} (not found); {hint}") from error
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror or error}") from error
    return decompressed(data)


def decompressed(data: bytes) -> bytes:
    """``data``, unpacked if it is compressed with gzip, bzip2 or xz."""
    for start, module in _COMPRESSIONS.items():
        if re.match(start, data):
            return _unpack(data, module)
    return data


def _read_within_limit(stream: IO[bytes]) -> bytes:
    blocks, size = [], 0
    while block := stream.read(min(2**22, LIMITS["bytes"] + 1)):
        size += len(block)
        check_size(bytes=size)
        blocks.append(block.encode() if isinstance(block, str) else block)
    return b"".join(blocks)


def _unpack(data: bytes, module: str) -> bytes:
    try:
        with importlib.import_module(module).open(io.BytesIO(data)) as stream:
            return _read_within_limit(stream)
    except InputError:
        raise
    except Exception as error:  # each decompressor has error types of its own
        raise InputError(f"the compressed file is damaged or cut short: {error}") from error


def decode(data: bytes, request: Request) -> str:
    """The text in ``data``, with plain line ends."""
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise InputError(f"the file is {kind}, which cannot be read; {_SAVE_AS}")
    encoding = request.encoding or _evident_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError as error:
        raise InputError(f"--encoding {encoding} is not known; try cp1252 or utf-16") from error
    except UnicodeError as error:
        if encoding is not None:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(
                f"line {line} is not valid {encoding} text; name the right encoding with --encoding"
            ) from error
        _refuse_binary(data[:4096].decode("latin-1"))
        text = _decode_code_page(data, request)
    _refuse_binary(text)
    if re.match(r'\s*(<(!doctype|html|\?xml)|\{\s*"|\[\s*[{\[])', text[:200], re.IGNORECASE):
        raise InputError(f"the file is HTML, XML or JSON, not a table; {_SAVE_AS}")
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    return re.sub(r"\r\r?\n|\r", "\n", text) if "\r" in text else text


def _refuse_binary(text: str) -> None:
    if "\0" in text or len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:4096])) > 4:
        raise InputError(f"the file is binary, not text; {_SAVE_AS}, or give its --encoding")


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each digit and separator.
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_code_page(data: bytes, request: Request) -> str:
    """Code pages agree on digits and separators, so a wrong guess can only garble words."""
    fits = [page for page in _CODE_PAGES if _decodes(data[: 2**20].rpartition(b"\n")[0], page)]
    typed = [word for word in re.findall(r"\w+", request.mentions) if not word.isascii()]
    for page in fits if typed else []:
        head = data[: 2**20].decode(page, "replace")
        if all(word in head for word in typed) and _decodes(data, page):
            return data.decode(page)

    guess = fits[0]
    # Lone accents tell a detector too little, and are most often Western European.
    if re.search(rb"[\x80-\xff]{3}", data[: 2**20]):
        from charset_normalizer import from_bytes

        lines = [line for line in data[: 2**20].splitlines() if not line.isascii()]
        best = from_bytes(b"\n".join(lines[:200]), cp_isolation=fits).best()
        guess = guess if best is None else best.encoding
    page = next(page for page in (guess, *fits) if _decodes(data, page))
    request.notes.append(
        f"the file is not UTF-8 and was read as {page}; if names look wrong, give --encoding"
    )
    return data.decode(page)


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True
