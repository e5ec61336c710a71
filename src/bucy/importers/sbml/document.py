"""From a file to libsbml's model, with what is damaged or not supported refused on the way."""

import re
from typing import TYPE_CHECKING
from xml.parsers import expat

from ...data.files.writing import FilePath
from ...errors import LimitError, ModelError
from ...limits import MAX_SBML_BYTES, MAX_SBML_DEPTH, MAX_SBML_ELEMENTS
from ..files import library, read_text

if TYPE_CHECKING:
    import libsbml

_PACKAGE = re.compile(r"https?://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+ (.*)")
_DRAWING = ("layout", "render")
"""The packages that only say how to draw a model."""
_MATHML = "http://www.w3.org/1998/Math/MathML "
_MOST_OPERANDS = 2000
"""libsbml nests a long sum, and would overflow its stack."""
_REFUSED = {
    "algebraicRule": "an algebraic rule",
    "delay": "an event with a delay",
    "constraint": "a constraint",
}


def read_document(path: FilePath) -> "libsbml.SBMLDocument":
    sbml = library("libsbml")
    text = read_text(path, MAX_SBML_BYTES, ModelError)
    # The text is decoded already, whatever encoding it declares.
    text = re.sub(r"\A\s*<\?xml[^>]*\?>", "", text)
    try:
        _Screen().read(text)
    except (ModelError, LimitError) as error:
        raise type(error)(f"{path}: {error}") from None
    document = sbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)
    for index in range(document.getNumErrors()):
        error = document.getError(index)
        # These numbers are for faults in notes and annotations, which carry no mathematics.
        is_harmless = error.getErrorId() // 100 in (104, 108)
        if (error.isError() or error.isFatal()) and not is_harmless:
            detail = " ".join(error.getMessage().strip().splitlines()[-1].split())[:300]
            raise ModelError(
                f"{path}, line {error.getLine()}: not valid SBML. "
                f"{error.getShortMessage()}. {detail}"
            )
    if document.getModel() is None:
        raise ModelError(f"{path} holds no model.")
    if document.getLevel() < 2:
        raise ModelError(f"{path} is SBML Level 1, which is not supported. Convert it to Level 3.")
    return document


class _Screen:
    """One quick pass over the XML, so that libsbml never meets a file that could exhaust it."""

    def __init__(self) -> None:
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.children, self.count, self.math_depth = [0], 0, 0
        self.comment_depth: int | None = None

    def read(self, text: str) -> None:
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        self.parser.StartDoctypeDeclHandler = self._doctype
        try:
            self.parser.Parse(text, True)
        except expat.ExpatError as cause:
            raise ModelError(f"it is damaged, or is not XML: {cause}.") from None

    def _doctype(self, *_: object) -> None:
        raise ModelError("it has a DOCTYPE, which SBML does not use, and which is refused.")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(" ")[2]
        if not self.count and tag != "sbml":
            raise ModelError(f"it is not SBML: its first element is <{tag[:40]}>.")
        self.count += 1
        self.children[-1] += 1
        if self.count > MAX_SBML_ELEMENTS:
            raise LimitError(f"it has over {MAX_SBML_ELEMENTS:,} elements, which is the limit.")
        if len(self.children) > MAX_SBML_DEPTH:
            raise LimitError(f"its elements are nested over {MAX_SBML_DEPTH} deep, the limit.")
        if name == _MATHML + "math":
            self.math_depth = len(self.children)
        elif name.startswith(_MATHML) and sum(self.children[self.math_depth :]) > _MOST_OPERANDS:
            raise LimitError(f"a formula has over {_MOST_OPERANDS:,} operands, the limit.")
        self.children.append(0)
        if self.comment_depth is None and tag in ("notes", "annotation"):
            self.comment_depth = len(self.children)
        if self.comment_depth is None:
            self._check_supported(name, tag, attributes)

    def _end(self, name: str) -> None:
        if self.comment_depth == len(self.children):
            self.comment_depth = None
        self.children.pop()

    def _check_supported(self, name: str, tag: str, attributes: dict[str, str]) -> None:
        used = _REFUSED.get(tag)
        for full, value in ((name, ""), *attributes.items()):
            package = _PACKAGE.fullmatch(full)
            is_idle = package and package[2] == "required" and value in ("false", "0")
            if package and package[1] not in _DRAWING and not is_idle:
                used = f"the package {package[1]}"
        if tag == "reaction" and attributes.get("fast", "").strip() in ("true", "1"):
            used = f"a fast reaction, {attributes.get('id')}"
        if used:
            line = self.parser.CurrentLineNumber
            raise ModelError(f"line {line} uses {used}, which bucy does not support.")
