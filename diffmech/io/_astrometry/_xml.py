"""ADES as XML."""

import re
import xml.sax
from xml.sax.xmlreader import AttributesImpl, Locator

import defusedxml.sax

from ..._errors import InputError
from .._text import DEEPEST_XML, line_error
from ._cells import Cells

_KINDS = {"optical", "offset", "occultation", "radar"}
_DECLARATION = re.compile(r"<\?xml\s[^>\n]*\?>")  # its encoding has been undone


class _Rows(xml.sax.ContentHandler):
    def __init__(self) -> None:
        self.rows: list[tuple[int, Cells]] = []
        self.level = 0
        self.depth = 0  # within a record
        self.names: list[str] = []
        self.values: list[str] = []
        self.text: list[str] = []
        self.line, self.locator = 0, Locator()

    def setDocumentLocator(self, locator: Locator) -> None:
        self.locator = locator

    def startElement(self, name: str, attrs: AttributesImpl) -> None:
        self.level += 1
        if self.level > DEEPEST_XML:
            self.line = self.locator.getLineNumber() or 0
            raise InputError(f"the XML is nested deeper than the limit of {DEEPEST_XML}: give ADES")
        if self.depth:
            self.depth += 1
        elif _local(name) in _KINDS:
            self.depth, self.line = 1, self.locator.getLineNumber() or 0
        self.text.clear()

    def characters(self, content: str) -> None:
        self.text.append(content)

    def endElement(self, name: str) -> None:
        self.level -= 1
        if self.depth == 2:
            self.names.append(_local(name))
            self.values.append("".join(self.text))
        elif self.depth == 1:
            self.rows.append((self.line, Cells.of(self.names, self.values)))
            self.names, self.values = [], []
        self.depth = max(self.depth - 1, 0)


def xml_rows(source: str, text: str) -> list[tuple[int, Cells]]:
    handler = _Rows()
    try:
        defusedxml.sax.parseString(_DECLARATION.sub("", text, count=1).encode(), handler)
    except xml.sax.SAXParseException as error:
        problem = f"the XML is broken ({error.getMessage()}): check that it was saved in full"
        raise line_error(source, error.getLineNumber() or 1, problem) from None
    except InputError as error:
        raise line_error(source, handler.line, error) from None
    except defusedxml.DefusedXmlException:
        raise InputError(f"{source} declares entities, which ADES has not: remove them") from None
    return handler.rows


def _local(name: str) -> str:
    return name.rpartition(":")[2].lower()
