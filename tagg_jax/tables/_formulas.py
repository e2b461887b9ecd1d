"""Formulas of a workbook that no spreadsheet has worked out, as when a program wrote them."""

import io
import posixpath
import re
import zipfile
from xml.etree import ElementTree

UNSTORED = "no stored value"

# A cell with a formula: its attributes, and its value if it has one.
_FORMULA = re.compile(
    rb"<(?:\w+:)?c\b([^>]*)(?<!/)>\s*<(?:\w+:)?f\b[^>]*?(?:/>|>[^<]*</(?:\w+:)?f>)\s*"
    rb"(?:<(?:\w+:)?v\b[^>]*(?<!/)>([^<]*))?"
)


def _sheet_xml(archive: zipfile.ZipFile, name: str) -> bytes:
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    sheet = next(one for one in sheets if one.get("name") == name)
    link = next(value for key, value in sheet.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(one.attrib["Target"] for one in links if one.get("Id") == link)
    return archive.read(posixpath.normpath(posixpath.join("/xl", target)).lstrip("/"))


def unstored_formulas(data: bytes, sheet: str) -> list[str]:
    """The places, such as `C21`, of a sheet's formulas whose results the file does not hold."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        xml, book = _sheet_xml(archive, sheet), archive.read("xl/workbook.xml")
    cells = _FORMULA.findall(xml) if b"<f" in xml or b":f>" in xml else []
    # XlsxWriter stores 0 for every formula, and asks the spreadsheet to work them out on opening.
    pending = re.search(rb"fullCalcOnLoad=.(?:1|true)", book)
    if not (pending and all(value in (b"", b"0") for _, value in cells)):
        # A formula may give an empty text, which is a value.
        cells = [cell for cell in cells if not cell[1] and not re.search(rb"\bt=.str", cell[0])]
    places = (re.search(rb"\br=.([A-Z]+\d+)", attributes) for attributes, _ in cells)
    return [place[1].decode() for place in places if place]


def position(place: str) -> tuple[int, int]:
    """The row and column of a place such as `C21`, counted from 0."""
    letters = place.rstrip("0123456789")
    column = sum((ord(letter) - 64) * 26**i for i, letter in enumerate(reversed(letters)))
    return int(place[len(letters) :]) - 1, column - 1


def remark(places: list[str]) -> str:
    """What to say of such formulas."""
    count = f"{len(places):,} formulas, from {places[0]}, have"
    return (
        f"{count if len(places) > 1 else f'the formula in {places[0]} has'} {UNSTORED}, and such "
        "cells count as empty; open the workbook in a spreadsheet and save it"
    )
