"""What calamine does not tell of a sheet: errors, stale formulas, hidden rows and percentages."""

import dataclasses
import functools
import io
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

from jaxnsts._files.request import UNCALCULATED

_TRUE = ("1", "true")
_Place = tuple[int, int]


@dataclasses.dataclass
class Markup:
    """The findings. The binary formats, xls and xlsb, give none."""

    texts: dict[_Place, str] = dataclasses.field(default_factory=dict)
    """Cells that calamine gives as empty or zero, by row and column from 0."""
    hidden: bool = False
    percent: bool = False


def read_markup(data: bytes, title: str, position: int) -> Markup:
    """The findings in the sheet with this title and position."""
    if data.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "xl/workbook.xml" in archive.namelist():
                return _xlsx(archive, title)
            if "content.xml" in archive.namelist():
                sheets = re.split(rb"<table:table\s", archive.read("content.xml"))
                sheet = b"".join(sheets[position + 1 : position + 2])
                hidden = re.search(rb'<table:table-row\s[^<>]*visibility="(collapse|filter)', sheet)
                return Markup({}, bool(hidden), b'value-type="percentage"' in sheet)
    return Markup()


def _xlsx(archive: zipfile.ZipFile, title: str) -> Markup:
    parts = {name.lower().replace("\\", "/"): name for name in archive.namelist()}

    def find(part: str, path: str) -> list[ElementTree.Element]:
        return (
            ElementTree.fromstring(archive.read(parts[part])).findall(path) if part in parts else []
        )

    sheet = next(s for s in find("xl/workbook.xml", ".//{*}sheet") if s.get("name") == title)
    link = next(value for key, value in sheet.items() if key.endswith("}id"))
    links = {
        each.get("Id"): each.get("Target", "") for each in find("xl/_rels/workbook.xml.rels", "*")
    }
    xml = archive.read(parts["xl/" + links[link].lower().lstrip("/").removeprefix("xl/")])

    formats = {"9": "0%", "10": "0.00%"}
    for each in find("xl/styles.xml", "{*}numFmts/*"):
        formats[each.get("numFmtId", "")] = re.sub(r'"[^"]*"|\\.', "", each.get("formatCode", ""))
    styles = enumerate(find("xl/styles.xml", "{*}cellXfs/*"))
    percent = {str(i) for i, style in styles if "%" in formats.get(style.get("numFmtId", ""), "")}
    if not percent and not re.search(rb"""[<:]f[\s/>]|\st=["']e|\shidden=["'][1t]""", xml):
        return Markup()
    stale = any(
        each.get("fullCalcOnLoad") in _TRUE for each in find("xl/workbook.xml", "{*}calcPr")
    )
    return _scan(xml, percent, stale)


def _scan(xml: bytes, percent: set[str], stale: bool) -> Markup:
    markup, zeros, calculated = Markup(), {}, set()
    for place, row, cell in _cells(xml):
        value, kind = cell.findtext("{*}v"), cell.get("t")
        markup.hidden |= row.get("hidden") in _TRUE and len(cell) > 0
        markup.percent |= bool(value) and kind in (None, "n") and cell.get("s") in percent
        if kind == "e" and value:
            markup.texts[place] = value
        elif cell.find("{*}f") is not None and kind != "inlineStr":
            text = UNCALCULATED + cell.get("r", f"R{place[0] + 1}C{place[1] + 1}")
            if not value and (kind != "str" or value is None):
                markup.texts[place] = text
            elif stale and value == "0":
                zeros[place] = text
            else:
                calculated.add(place[1])
    # Programs that cannot calculate store zeros. Beside other results, a zero is one too.
    markup.texts |= {place: text for place, text in zeros.items() if place[1] not in calculated}
    return markup


def _cells(xml: bytes) -> Iterator[tuple[_Place, ElementTree.Element, ElementTree.Element]]:
    line = 0
    for _, row in ElementTree.iterparse(io.BytesIO(xml)):
        if row.tag.endswith("}row"):
            line, column = int(row.get("r", line + 1)), 0
            for cell in row:
                letters = cell.get("r", "").rstrip("0123456789").upper()
                column = (
                    functools.reduce(lambda n, a: 26 * n + ord(a) - 64, letters, 0) or column + 1
                )
                yield (line - 1, column - 1), row, cell
            row.clear()
