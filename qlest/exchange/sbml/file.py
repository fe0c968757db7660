"""An SBML file, screened and then parsed by libSBML."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.parsers import expat

from qlest.errors import DeckError, Place, missing_extra, quoted
from qlest.files import MEGABYTE, decode, read_bytes

MAX_BYTES = 256 * MEGABYTE
# libSBML recurses, in C++, over nested elements and over the terms of a sum or product.
MAX_NESTING = 1000
MAX_TERMS = 10_000

_ON_NOTES = (range(10401, 10405), range(10801, 10805))  # libSBML's errors in annotations and in notes
_ON_DRAWING = re.compile("^(layout|render|groups) |[Pp]ackage '?(layout|render)")
_PORTS = ("listOfPorts", "port")  # of the package `comp`; they only offer the model to others


def library() -> Any:
    try:
        import libsbml
    except ImportError:
        raise missing_extra("sbml", "reading SBML") from None
    return libsbml


@dataclass(frozen=True)
class SbmlFile:
    name: str
    document: Any  # it owns the memory of all its elements

    @property
    def model(self) -> Any:
        return self.document.getModel()

    def place(self, element: Any) -> Place:
        return Place(self.name, element.getLine() or None)

    def error(self, element: Any, cause: str, remedy: str = "Correct the model.") -> DeckError:
        return DeckError(cause, remedy, self.place(element))

    def unsupported(self, element: Any, what: str, remedy: str) -> DeckError:
        return self.error(element, f"{what} cannot be imported", remedy)


def read_file(path: Path, named_at: Place | None = None) -> SbmlFile:
    """The file, if it is a well-formed model of level 2 or 3 that needs no package."""
    libsbml = library()
    name = str(path)
    text = _as_text(read_bytes(path, MAX_BYTES, named_at), name)
    _screen(text, name)
    file = SbmlFile(name, libsbml.readSBMLFromString(text))
    for i in range(file.document.getNumErrors()):
        found = file.document.getError(i)
        harmless = any(found.getErrorId() in numbers for numbers in _ON_NOTES)
        harmless |= bool(_ON_DRAWING.search(f"{found.getPackage()} {found.getMessage()}"))
        if (found.isError() or found.isFatal()) and not harmless:
            detail = quoted(" ".join(found.getMessage().strip().rpartition("\n")[2].split()), 300)
            raise file.error(found, f"this is not valid SBML: {found.getShortMessage()} ({detail})")
    if file.model is None:
        raise DeckError("the file holds no model", "Name an SBML file with a <model>.", Place(name))
    if file.document.getLevel() < 2:
        raise file.unsupported(file.document, "SBML level 1", "Convert it to level 2 or 3.")
    return file


def _as_text(raw: bytes, name: str) -> str:
    """The text, declared as the UTF-8 in which libSBML will get it."""
    western = re.match(rb"""\s*<\?xml[^>]*encoding=["'](?i:iso-8859-1|latin-?1|windows-1252)""", raw)
    text = decode(raw, name, "latin-1" if western else None)
    declared = re.match(r"\s*<\?xml\s[^>]*\?>", text)
    rest = "\n" * declared[0].count("\n") + text[declared.end() :] if declared else text
    return f'<?xml version="1.0" encoding="UTF-8"?>{rest}'


def _screen(text: str, name: str) -> None:
    """Refuse what libSBML must never see, entities above all, and packages, which it would pass over."""
    parser = expat.ParserCreate(namespace_separator=" ")
    children = [0]  # of each open element
    required: set[str] = set()  # the namespaces of packages that change the model's meaning

    def refuse(cause: str, remedy: str) -> None:
        raise DeckError(cause, remedy, Place(name, parser.CurrentLineNumber))

    def opened(tag: str, attributes: dict[str, str]) -> None:
        space, _, element = tag.rpartition(" ")
        if len(children) == 1 and element != "sbml":
            refuse("this XML file is not SBML", "Name an SBML model, or the YAML file of a PEtab problem.")
        for attribute, value in attributes.items() if len(children) == 1 else ():
            if attribute.endswith(" required") and value.strip() in ("true", "1"):
                required.add(attribute.removesuffix(" required"))
        if space in required and element not in _PORTS:
            package = space.rpartition("/")[0].rpartition("/")[2]
            remedy = "Flatten it first." if package == "comp" else "Only core SBML is read."
            refuse(f"a model that uses the SBML package {quoted(package)} cannot be imported", remedy)
        children[-1] += "MathML" in space
        children.append(0)
        if len(children) > MAX_NESTING or children[-2] > MAX_TERMS:
            cause = f"the XML passes the limit of {MAX_NESTING} levels, or of {MAX_TERMS} terms in a formula"
            refuse(cause, "Give the formula's parts names, with assignment rules.")

    parser.StartDoctypeDeclHandler = lambda *_: refuse(
        "the file has a DOCTYPE, whose entities are never resolved", "Delete it; SBML needs none."
    )
    parser.StartElementHandler = opened
    parser.EndElementHandler = lambda _: children.pop()
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = f"this is not valid XML: {expat.ErrorString(error.code)}"
        raise DeckError(cause, "Check that the file is whole.", Place(name, error.lineno)) from None
