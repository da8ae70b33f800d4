"""Take the table out of a zip archive."""

import io
import re
import zipfile

from jaxnsts._base.errors import InputError
from jaxnsts._files.request import Request, as_typed, check_size, listed, shown

_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_CLUTTER = r"(?:^|/)(?:__MACOSX/|\.[^/]*$)|/$"
_DOCUMENTS = r"(?i)read_?me|meta_?data|licen[cs]e|codebook|\.(?:md|pdf|html?|json|xml|docx?|rtf)$"


def unzip(data: bytes, request: Request) -> tuple[bytes | None, int]:
    """The member that holds the table, or ``None`` for a workbook; and its size, unpacked."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
            workbook = not _WORKBOOK_PARTS.isdisjoint(archive.namelist())
            members = members if workbook else [_choose(members, request)]
            # Other methods unpack without a bound; these two stop at the size that is declared.
            if any(
                m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members
            ):
                raise InputError("the zip archive uses a rare kind of compression; unpack it first")
            if any(member.flag_bits & 1 for member in members):
                raise InputError("the zip archive is protected by a password; unpack it first")
            check_size(bytes=(size := sum(member.file_size for member in members)))
            if workbook:
                return None, size
            with archive.open(members[0]) as stream:
                return stream.read(size + 1), size
    except InputError:
        raise
    except Exception as error:  # zipfile passes on the errors of zlib, struct and codecs
        raise InputError(f"the zip archive or workbook is damaged or cut short: {error}") from error


def _choose(members: list[zipfile.ZipInfo], request: Request) -> zipfile.ZipInfo:
    files = {m.filename: m for m in members if not re.search(_CLUTTER, m.filename)}
    if not files:
        raise InputError("the zip archive is empty")
    if request.member is not None:
        for name, member in files.items():
            if request.member in (name, name.rpartition("/")[2]):
                return member
        raise InputError(
            f"the zip archive has no file {request.member!r}; give --member with one of "
            f"{listed(files, 12)}"
        )
    tables = [name for name in files if not re.search(_DOCUMENTS, name)] or list(files)
    if len(tables) > 1:
        raise InputError(
            f"the zip archive holds several files ({listed(tables, 12)}); choose one, as with "
            f"--member {as_typed(tables[0])}"
        )
    if others := [name for name in files if name != tables[0]]:
        request.notes.append(
            f"{shown(tables[0])} was read from the zip archive, and {listed(others)} left out; "
            "--member chooses another"
        )
    return files[tables[0]]
