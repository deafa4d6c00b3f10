"""Parsing XML so that it leads to no other file, and expands to nothing larger."""

import re
import xml.sax
from collections.abc import Iterator
from xml.etree import ElementTree

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError

# Its tree takes about ten times as much memory.
LARGEST_XML = 300 * 10**6

Element = ElementTree.Element

_ROOT = re.compile(
    rb"(?:\s|<\?.*?\?>|<!--.*?-->|<!DOCTYPE(?:[^>\[]|\[.*?\](?=\s*>))*+>)*+"
    rb"<(?:[\w.-]+:)?([\w.-]+)[\s>/]",
    re.S,
)
_CODE_PAGE = re.compile(
    rb"""\s*<\?xml[^>]*encoding\s*=\s*["']((?:iso|windows|cp|shift|euc|gb|big5|koi8)[\w-]*)""", re.I
)


def root_name(start: bytes) -> str | None:
    """Return the name of the outermost element, from a file's first bytes."""
    return match[1].decode() if (match := _ROOT.match(start)) else None


def declared_code_page(start: bytes) -> str | None:
    return match[1].decode() if (match := _CODE_PAGE.match(start)) else None


class _Builder(xml.sax.ContentHandler):
    """Builds a tree whose tags have no prefixes."""

    def __init__(self) -> None:
        super().__init__()
        self.tree = ElementTree.TreeBuilder()

    def startElement(self, name: str, attrs: xml.sax.xmlreader.AttributesImpl) -> None:
        self.tree.start(name.rpartition(":")[2], dict(attrs.items()))

    def endElement(self, name: str) -> None:
        self.tree.end(name.rpartition(":")[2])

    def characters(self, content: str) -> None:
        self.tree.data(content)


def parse_xml(content: str, source: str) -> Element:
    """Return the root. Namespaces are ignored, as programs use prefixes that they never declare."""
    from defusedxml import DefusedXmlException
    from defusedxml.expatreader import create_parser

    if "<!ATTLIST" in content:  # the parser repeats an attribute's default in every element
        raise InputError(f"{source} declares defaults that could swell it. Remove its DOCTYPE.")
    # A DOCTYPE may name its definition, which the parser then passes over.
    parser = create_parser(forbid_external=False)
    parser.setContentHandler(builder := _Builder())
    try:
        parser.feed(content.lstrip())
        parser.close()
    except DefusedXmlException:
        raise InputError(
            f"{source} declares XML entities, which could name other files. Remove its DOCTYPE."
        ) from None
    except xml.sax.SAXParseException as error:
        raise ValueError(f"line {error.getLineNumber()}: {error.getMessage()}") from None
    return builder.tree.close()


def leaves_of(element: Element) -> Iterator[tuple[str, str]]:
    """Yield the tag and the text of each innermost element below this one."""
    for each in element.iter():
        if not len(each) and each is not element and (text := (each.text or "").strip()):
            yield each.tag, text


def numbers_in(cells: list[str], source: str, where: str) -> Floats:
    try:
        return np.array(cells, dtype=np.float64)
    except ValueError as error:
        cell = str(error).rpartition(": ")[2][:60]
        raise InputError(f"{source}: {cell} in {where} is not a number. Mend it.") from None
