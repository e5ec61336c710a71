"""Matching the cells of a header to the model's names."""

import dataclasses
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ....common.arrays import listing
from ..writing import unguard_text
from .cells import quoted, text_of
from .numbers import is_number

SECONDS = {
    name: seconds
    for names, seconds in (
        ("us μs microsecond microseconds", 1e-6),
        ("ms msec millisecond milliseconds", 1e-3),
        ("s sec secs second seconds", 1),
        ("min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86400),
        ("wk week weeks", 7 * 86400),
        ("yr year years", 365.25 * 86400),
    )
    for name in names.split()
}
_OTHER_TIMES = frozenset(
    "t date datetime timestamp times elapsed elapsedtime timeelapsed clock year years month months "
    "quarter week weeks day days hour hours minute minutes second seconds".split()
)
_UNIT = re.compile(
    r"(.+?)\s*(?:\(([^()]*)\)|\[([^\[\]]*)\]|\{([^{}]*)\}|(?: / |, | in )(.+))", re.S
)
_TIME_WITH_UNIT = re.compile(r"(t|time)[_/ ](\w+)", re.IGNORECASE)
_LONGEST_TITLE = 300

Key = tuple[str, str]
"""A wanted column's role ("time", "date", "split" or "value") and, for a value, its name."""
TIME, DATE, SPLIT = ("time", ""), ("date", ""), ("split", "")
CALENDAR = ("calendar", "")
"""A column that was not asked for, but that may hold the days of the clock times."""


@dataclasses.dataclass(frozen=True)
class Request:
    """The columns to find: each by its title, or by its number from 1."""

    wanted: Mapping[Key, str | int]
    inputs: tuple[Key, ...] = ()
    unnamed: tuple[Key, ...] = ()
    """Outputs with no names, which may be whatever columns are left."""


@dataclasses.dataclass
class Match:
    """How well one row serves as the header."""

    places: dict[Key, int]
    complaint: str | None
    titles: list[str]


def match_header(cells: Sequence[Any], request: Request) -> Match:
    titles = [unguard_text(text_of(cell)) for cell in cells]
    titles = [title if len(title) < _LONGEST_TITLE else "" for title in titles]
    places = {key: title - 1 for key, title in request.wanted.items() if isinstance(title, int)}
    complaint = None
    # A closer match claims its column first, so that names such as k and K stay apart.
    for form, fold in _FORMS:
        claims: dict[str, list[int]] = {}
        for place, title in enumerate(titles):
            if title and place not in places.values():
                claims.setdefault(form(title), []).append(place)
        pending = {key: fold(str(t)) for key, t in request.wanted.items() if key not in places}
        for key, title in pending.items():
            found = claims.get(title, [])
            if found:
                places[key] = found[0]
                if len(found) > 1 or list(pending.values()).count(title) > 1:
                    complaint = complaint or _unclear(key, request.wanted[key], found, titles)
    if TIME not in request.wanted:
        complaint = _find_time(titles, places) or complaint
    if request.unnamed and TIME in places and not any(key in places for key in request.unnamed):
        left = [
            place for place, title in enumerate(titles) if title and place not in places.values()
        ]
        if len(left) == len(request.unnamed):
            places.update(zip(request.unnamed, left, strict=True))
    return Match(places, complaint or _absent(request, places, titles), titles)


def split_unit(title: str) -> tuple[str, str]:
    """A title's name and unit."""
    if match := _UNIT.fullmatch(title):
        return match[1], next(unit for unit in match.groups()[1:] if unit is not None).strip()
    match = _TIME_WITH_UNIT.fullmatch(title)
    return (match[1], match[2]) if match and seconds_in(match[2]) else (title, "")


def seconds_in(unit: str) -> float | None:
    return SECONDS.get(unit.strip("()[]. ").casefold())


def counts_days(title: str) -> bool:
    return any(seconds_in(part) == SECONDS["day"] for part in split_unit(title))


def _folded(title: str) -> str:
    text = unicodedata.normalize("NFKC", title).casefold().strip().replace("_", " ")
    return "".join(re.sub(r"(?<=\w)[-.](?=[^\W\d])", "", text).split())


def _bare(title: str) -> str:
    return split_unit(title)[0]


def _loosest(title: str) -> str:
    """Chemists write the concentration of A as [A]."""
    name = _bare(title)
    return _folded(name[1:-1] if name.startswith("[") and name.endswith("]") else name)


# What is compared: a form of the title, and a form of the name.
_FORMS: tuple[tuple[Callable[[str], str], Callable[[str], str]], ...] = (
    (str.strip, str.strip),
    (_bare, str.strip),
    (_folded, _folded),
    (_loosest, _folded),
)


def _find_time(titles: list[str], places: dict[Key, int]) -> str | None:
    free = {
        place: split_unit(title)
        for place, title in enumerate(titles)
        if title and place not in places.values()
    }
    # T (K) is a temperature.
    names = {
        place: _folded(name)
        for place, (name, unit) in free.items()
        if name != "T" or not re.fullmatch(r"K|(?:[°º]|deg\.?)? ?[CF]|℃", unit)
    }
    found = (
        [place for place, (name, _) in free.items() if name == "t"]
        or [place for place, name in names.items() if name == "time"]
        or [place for place, name in names.items() if name in _OTHER_TIMES]
    )
    if not found:
        return None
    places[TIME] = found[0]
    dates = [place for place, name in names.items() if name == "date" and place != found[0]]
    if len(dates) == 1:
        places[DATE] = dates[0]
    return _unclear(TIME, "the time", found, titles) if len(found) > 1 else None


def _option(key: Key, value: str) -> str:
    role, name = key
    return f"columns={{{quoted(name)}: {value}}}" if role == "value" else f"{role}={value}"


def _unclear(key: Key, wanted: Any, found: list[int], titles: list[str]) -> str:
    columns = " or ".join(f"{place + 1} ({quoted(titles[place])})" for place in found[:5])
    doubt = "" if len(found) > 1 else ", but so may another of the model's names"
    return (
        f"{wanted} may be column {columns}{doubt}. Choose, as in {_option(key, str(found[0] + 1))}."
    )


def _absent(request: Request, places: Mapping[Key, int], titles: list[str]) -> str | None:
    absent = [key for key in dict.fromkeys([*request.wanted, TIME]) if key not in places]
    if not absent:
        return None
    names = [quoted(request.wanted[key]) if key in request.wanted else "the time" for key in absent]
    spare = [title for place, title in enumerate(titles) if title and place not in places.values()]
    shown = [quoted(title) for title in titles if title]
    if shown and all(is_number(title) for title in titles if title):
        keys = [key for key in absent if key[0] == "value"][:1]
        options = " and ".join(["time=1", *(_option(key, "2") for key in keys)])
        return f"there is no header. Add one, or give each column's number, as in {options}."
    example = _option(absent[0], quoted(spare[0]) if spare else '"its title"')
    if absent[0] in request.inputs:
        example += f", or give a constant, as in inputs={{{quoted(absent[0][1])}: 1.0}}"
    return (
        f"no column is found for {listing(names)}. The columns are: {listing(shown[:30])}"
        f"{', ...' * (len(shown) > 30)}. Name the right one, as in {example}."
    )
