"""The layout of the structs in XLA's C header, on a 64-bit machine."""

import re


class Header:
    """A struct or a field that the header lacks is a `KeyError`."""

    def __init__(self, text: str):
        self._text = text = re.sub(r"//.*|/\*(?s:.*?)\*/", "", text)
        text = re.sub(r"_XLA_FFI_API_STRUCT_FIELD\(XLA_FFI_(\w+)\);", r"void* \1;", text)
        self._structs = dict(re.findall(r"struct XLA_FFI_(\w+)\s*\{([^{}]*)\}", text))
        self._enums = set(re.findall(r"enum\s*\w*\s*\{[^{}]*\}\s*XLA_FFI_(\w+)", text))
        self._aliases = {new: old for old, new in re.findall(r"typedef (\w+) XLA_FFI_(\w+);", text)}

    def number(self, name: str) -> int:
        """The value of a macro, or of an enumerator."""
        return int(dict(re.findall(r"XLA_FFI_(\w+)(?:[ \t]+|\s*=\s*)(\d+)\b", self._text))[name])

    def offset(self, struct: str, field: str) -> int:
        end = 0
        for kind, name in self._fields(struct):
            size = self._size(kind)
            start = _rounded_up(end, min(size, 8))
            if name == field:
                return start
            end = start + size
        raise KeyError(field)

    def target(self, struct: str, field: str) -> str:
        """The struct that a field points to."""
        kinds = {name: kind for kind, name in self._fields(struct)}
        return kinds[field].removeprefix("XLA_FFI_").rstrip("* ")

    def _fields(self, struct: str) -> list[tuple[str, str]]:
        return re.findall(r"\s*([^;]*?)\s*(\w+)\s*;", self._structs[struct])

    def _size(self, kind: str) -> int:
        kind = kind.removeprefix("XLA_FFI_")
        if kind.endswith("*") or kind in ("size_t", "int64_t", "uint64_t"):
            return 8
        if kind in self._enums or kind in ("int", "int32_t", "uint32_t"):
            return 4
        if kind in self._aliases:
            return self._size(self._aliases[kind])
        last_kind, last = (self._fields(kind) or [("", "")])[-1]
        return _rounded_up(self.offset(kind, last) + self._size(last_kind), 8)


def _rounded_up(count: int, unit: int) -> int:
    return -(-count // unit) * unit
