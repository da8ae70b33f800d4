"""Small files for the reader's tests, and a way to read them with their notes."""

import io
import warnings
import zipfile

import openpyxl

import jaxnsts as nsts


def read(content, **options):
    """The table that ``nsts.read`` finds in this text or these bytes, and its notes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", nsts.DataWarning)
        stream = io.BytesIO(content if isinstance(content, bytes) else content.encode())
        table = nsts.read(stream, **options)
    return table, " | ".join(str(note.message) for note in caught)


def lines(*parts):
    return "\n".join(parts) + "\n"


def saved_book(book):
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved_book(book)


def zipped(files, method=zipfile.ZIP_DEFLATED):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()
