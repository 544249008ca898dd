"""The layout of RAW and BASIS files: Fortran namelists, some followed by complex numbers."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mrsbench.errors import InputError
from mrsbench.io.text import parse_numbers, read_text

FORTRAN_FORMAT = "(6E15.6)"

_MAX_NAMELISTS = 5000
_MAX_HEADER_CHARACTERS = 2**17
_START = re.compile(r"[$&]([A-Za-z]\w*)")
# A slash also ends a namelist, but not inside an unquoted path or date.
_TOKEN = re.compile(
    r"""(?P<end>[$&]END\b|(?<![^\s,'"])[$&/](?=\s|\Z)|(?<=[\d.])/(?=[ \t]*\n))
    | (?P<next>[$&](?=[A-Z]))
    | (?P<key>[A-Z]\w{0,63})(?:\([\d,: ]{1,20}\))?[ \t]*=
    | (?P<quoted>'(?:[^'\n]|'')*+'|"[^"\n]*+")
    | ![^\n]*
    | (?P<bare>[+-]?\d++,\d++(?:[ED][+-]?\d+)?(?![.\d])|[^\s,;$&=/]+)""",
    re.IGNORECASE | re.VERBOSE,
)


@dataclass(frozen=True)
class Namelist:
    """`fields` has the first value of each key, and `data` the text up to the next namelist.

    The name and the keys are in capitals.
    """

    name: str
    fields: dict[str, str]
    data: str

    def samples(self, path: Path) -> np.ndarray:
        try:
            numbers = parse_numbers(self.data)
        except ValueError:
            raise InputError(
                f"{path} has text among the numbers after ${self.name}; it is cut off or damaged"
            ) from None
        last = self.data[-100:].split()[-2:]
        exponents = [bool(re.search(r"\d[EeDd]?[+-]\d\d+$", word)) for word in last]
        cut_number = exponents == [True, False] and not self.data[-1].isspace()
        if len(numbers) % 2 or cut_number:
            raise InputError(f"{path} ends within a sample; it is cut off, so copy it again")
        return numbers.view(np.complex128)


def read_namelists(path: Path) -> list[Namelist]:
    text = read_text(path)
    namelists: list[Namelist] = []
    start = _START.search(text)
    while start:
        if len(namelists) == _MAX_NAMELISTS:
            raise InputError(f"{path} has over {_MAX_NAMELISTS} headers; it is no LCModel file")
        fields, stop = _fields(path, text, start.end())
        following = _START.search(text, stop)
        data = text[stop : following.start() if following else None]
        namelists.append(Namelist(start[1].upper(), fields, data))
        start = following
    return namelists


def is_true(value: str | None) -> bool:
    return (value or "").lstrip(".").upper().startswith("T")


def format_namelist(name: str, **fields: str | float) -> str:
    lines = [f" {key} = {_literal(value)}," for key, value in fields.items()]
    return "\n".join([f" ${name}", *lines, " $END\n"])


def format_samples(samples: np.ndarray) -> str:
    """Complex samples in `FORTRAN_FORMAT`."""
    words = [f"{number:15.6E}" for number in samples.astype(np.complex128).view(float).tolist()]
    return "".join("".join(words[start : start + 6]) + "\n" for start in range(0, len(words), 6))


def _literal(value: str | float) -> str:
    if isinstance(value, bool):
        return "T" if value else "F"
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    return f"{value:.10g}"


def _fields(path: Path, text: str, start: int) -> tuple[dict[str, str], int]:
    fields: dict[str, str] = {}
    key = None
    for token in _TOKEN.finditer(text, start, start + _MAX_HEADER_CHARACTERS):
        if token["end"]:
            return fields, token.end()
        if token["next"]:
            return fields, token.start()
        if token["key"]:
            key = token["key"].upper()
        elif key and token.lastgroup:
            fields[key] = token["bare"] or token["quoted"][1:-1].replace("''", "'").strip()
            key = None
    raise InputError(f"{path} has a header without its $END; it is cut off or not an LCModel file")
