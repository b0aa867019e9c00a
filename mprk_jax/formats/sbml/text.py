"""From a model's text to XML that is safe to give to libsbml."""

import re
from xml.parsers import expat

MAX_BYTES = 256 * 2**20
MAX_DEPTH = 1_000
MAX_OPERANDS = 10_000

_WHOLE = r"\s*[-+]?\d+\s*"
_REAL = r"\s*[-+]?((\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?|inf(inity)?|nan)\s*"
_NUMBER = re.compile(
    rf"(real|double):{_REAL}|integer:{_WHOLE}|rational:{_WHOLE}\|{_WHOLE}"
    rf"|e-notation:{_REAL}\|{_WHOLE}",
    re.ASCII | re.IGNORECASE,
)
_DECLARATION = re.compile(r"[\s\ufeff]*(<\?xml\s[^>]*\?>)?")
_VALUE = "(\"[^\"]*\"|'[^']*')"
_TAG = re.compile(rf"<({_VALUE}|[^>\"'])*>".encode())
_DRAWING = r"http://[\w./-]*/(?:layout|render|groups|bcb/sbml/level2)[\w./-]*"
_DRAWING_SPACE = rf"xmlns:([\w.-]+)\s*=\s*[\"']{_DRAWING}[\"']"
_OTHER_TEXTS = {
    r"\s*(<!--.*?-->\s*)*<(!doctype\s+html|html|head|body)\b": "a web page in HTML, such as one "
    "that a failed download leaves",
    r"\s*[{\[]": "JSON",
    r"version https://git-lfs": "a pointer of Git LFS to a file that was not fetched",
    r"\s*[^<\s]": "plain text",
}


def screen(text: str) -> str:
    """`text` with a plain declaration and the same line numbers, if it is within the limits."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    start = _DECLARATION.match(text)
    assert start is not None
    if start.end() == len(text):
        raise ValueError("The file is empty from line 1, so it is not SBML.")
    _refuse_other_kinds(text[start.end() : start.end() + 2000])
    lines = "\n" * start[0].count("\n")
    text = f'<?xml version="1.0" encoding="UTF-8"?>{lines}{text[start.end() :]}'
    parser, open_elements = expat.ParserCreate(), list[int]()
    number: list[str] = []

    def refuse(cause: str) -> None:
        raise ValueError(f"Line {parser.CurrentLineNumber} {cause}.")

    def enter(name: str, attributes: dict[str, str]) -> None:
        name = name.rpartition(":")[2]
        if not open_elements and name != "sbml":
            refuse(f"begins <{name}> where <sbml> should be, so this is not SBML")
        if len(open_elements) >= MAX_DEPTH:
            refuse(f"is nested more than {MAX_DEPTH:,} deep, which is the limit")
        # libsbml nests the terms of a sum, so that the operands around an element add up.
        if open_elements and open_elements[-1]:
            open_elements[-1] += 1
            if open_elements[-1] > MAX_OPERANDS:
                refuse(f"has a formula of more than {MAX_OPERANDS:,} operands, which is the limit")
        inherited = open_elements[-1] if open_elements else 0
        open_elements.append(inherited or int(name == "math"))
        if name == "cn" and inherited:
            if attributes.get("base", "10").strip() != "10":
                refuse("has a number that is not in base 10")
            number[:] = [attributes.get("type", "real").strip(), ":"]
            parser.CharacterDataHandler = number.append
        elif number:
            number.append("|")

    def leave(name: str) -> None:
        open_elements.pop()
        if number and name.rpartition(":")[2] == "cn":
            # libsbml reads as much of a number as it can, and so takes 0,5 for 0.
            if not _NUMBER.fullmatch(written := "".join(number)):
                kind, _, digits = written.partition(":")
                refuse(f"has {digits.strip()[:40]!r} for a number of type {kind}")
            parser.CharacterDataHandler = None
            number.clear()

    def doctype(_name: str, system: str | None, _public: str | None, internal: bool) -> None:
        if system or internal:
            refuse("has a DOCTYPE that can define entities, which are never expanded. Remove it")

    parser.StartElementHandler, parser.StartDoctypeDeclHandler = enter, doctype
    parser.EndElementHandler = leave
    try:
        parser.Parse(text, False)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise ValueError(f"Line {error.lineno} is not valid XML, as SBML is: {cause}.") from None
    try:
        parser.Parse("", True)
    except expat.ExpatError as error:
        raise ValueError(f"The file is cut short at line {error.lineno}.") from None
    return _without_remarks(text)


def _refuse_other_kinds(beginning: str) -> None:
    for pattern, kind in _OTHER_TEXTS.items():
        if re.match(pattern, beginning, re.IGNORECASE | re.DOTALL):
            raise ValueError(f"This is {kind}, not SBML.")


def _without_remarks(text: str) -> str:
    """With notes, annotations and pictures blanked out: no mistake in them can change a result."""
    data, parser, skipped = text.encode(), expat.ParserCreate(), list[list[int]]()
    spaces = re.findall(_DRAWING_SPACE, text)
    prefixes, depth = tuple(f"{prefix}:" for prefix in spaces if prefix), 0

    def enter(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        is_drawing = re.fullmatch(_DRAWING, attributes.get("xmlns", "")) or name.startswith(
            prefixes
        )
        if depth or is_drawing or name.rpartition(":")[2] in ("annotation", "notes"):
            skipped.extend([[parser.CurrentByteIndex]] * (depth == 0))
            depth += 1

    def leave(name: str) -> None:
        nonlocal depth
        if depth == 1:
            tag = _TAG.match(data, skipped[-1][0])
            is_empty = tag is not None and tag[0].endswith(b"/>")
            end = tag.end() if tag and is_empty else data.index(b">", parser.CurrentByteIndex) + 1
            skipped[-1].append(end)
        depth = max(depth - 1, 0)

    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.Parse(data, True)
    kept, last = [], 0
    for start, end in skipped:
        kept += [data[last:start], b"\n" * data.count(b"\n", start, end)]
        last = end
    text = b"".join([*kept, data[last:]]).decode()
    for prefix in {prefix for prefix in spaces if prefix}:
        attribute = rf"(?<=\s)(xmlns:{re.escape(prefix)}|{re.escape(prefix)}:\w+)\s*=\s*{_VALUE}"
        text = re.sub(attribute, "", text)
    return text


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"The model is larger than {MAX_BYTES >> 20} MiB, which is the limit.")
