"""Matching the cells of a header to the model's names."""

import dataclasses
import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from ....common.arrays import listing
from ..writing import unguard_text
from .cells import Cell, cell_at, quoted, some_of, text_of
from .numbers import is_number
from .titles import (
    folded,
    is_foreign_time,
    is_temperature_unit,
    is_time_unit,
    names_a_deviation,
    names_a_dose,
    split_slash_unit,
    split_unit,
    suggests_time,
    without_replicate,
)

_OTHER_TIMES = frozenset(
    "t date datetime timestamp times elapsed elapsedtime timeelapsed clock year years month months "
    "quarter week weeks day days hour hours minute minutes second seconds".split()
)
_LONGEST_TITLE = 300

Title = str | int
"""A column's title, or its number from 1."""


class Key(NamedTuple):
    """A wanted column."""

    role: str
    """The option that names the column, or "value" for one of the model's names."""
    name: str = ""
    repeat: int = 0
    """Tells apart the replicates of an output, and several columns of labels."""


TIME, DATE, NAMES, VALUES = Key("time"), Key("date"), Key("names_from"), Key("values_from")
CALENDAR = Key("calendar")
"""A column that was not asked for, but that may hold the days of the clock times."""


@dataclasses.dataclass(frozen=True)
class Request:
    """The columns to find."""

    wanted: Mapping[Key, Title]
    inputs: tuple[Key, ...] = ()
    outputs: tuple[Key, ...] = ()
    unnamed: tuple[Key, ...] = ()
    """Outputs with no names, which may be whatever columns are left."""
    long: Mapping[Key, Title] = dataclasses.field(default_factory=dict)
    """What to find in a long table's column of names, and not in its header."""
    lone: Key | None = None
    """A model's only output, which is NONMEM's DV if no column has its name."""


@dataclasses.dataclass
class Match:
    """How well one row serves as the header."""

    places: dict[Key, int]
    complaint: str | None
    titles: list[str]
    possible_times: list[int] = dataclasses.field(default_factory=list)
    """Columns whose titles only suggest the time, so that their values must decide."""
    rival_times: list[int] = dataclasses.field(default_factory=list)
    """Other columns with the title of a time, beside a "t" that was chosen."""
    own_times: dict[Key, int] = dataclasses.field(default_factory=dict)
    """Each wanted column's time column, if they do not share one."""

    @property
    def time_is_guessed(self) -> bool:
        return self.places.get(TIME) in self.possible_times

    @property
    def spare(self) -> list[int]:
        """The columns that have a title, and no use."""
        used = set(self.places.values())
        return [place for place, title in enumerate(self.titles) if title and place not in used]


def match_header(cells: Sequence[Cell], request: Request, below: Sequence[Cell] = ()) -> Match:
    """`below` is the next row, if it holds units or the numbers of replicates."""
    titles = [unguard_text(text_of(cell)) for cell in cells]
    titles = [title if len(title) < _LONGEST_TITLE else "" for title in titles]
    titles = _with_replicate_marks(titles, below)
    # A column of labels may also hold an input or a parameter.
    labels = {key: title for key, title in request.wanted.items() if key.role == "split"}
    others = {key: title for key, title in request.wanted.items() if key not in labels}
    match, split = match_titles(titles, others, request.outputs), match_titles(titles, labels)
    match.places |= split.places
    match.complaint = match.complaint or split.complaint
    if TIME not in request.wanted:
        _find_time(match, below)
    if request.lone is not None and request.lone not in match.places:
        items = {_bare(titles[place]).upper(): place for place in match.spare}
        has_events = items.keys() & {"AMT", "MDV", "EVID"} or any(k.role == "doses" for k in others)
        if "DV" in items and has_events:
            match.places[request.lone] = items["DV"]
    if request.unnamed and TIME in match.places:
        is_other = lambda title: names_a_dose(title) or names_a_deviation(title)
        left = [place for place in match.spare if not is_other(titles[place])]
        if len(left) == len(request.unnamed) and not match.places.keys() & request.unnamed:
            match.places.update(zip(request.unnamed, left, strict=True))
    match.complaint = match.complaint or _absent(request, match)
    return match


def match_titles(
    titles: list[str], wanted: Mapping[Key, Title], outputs: Sequence[Key] = ()
) -> Match:
    """Find what can be found. Only `outputs` may have several columns, as replicates."""
    places = {key: title - 1 for key, title in wanted.items() if isinstance(title, int)}
    complaint = None
    # A closer match claims its column first, so that names such as k and K stay apart.
    for of_replicates in (False, True):
        for form, fold in _FORMS:
            pending = {
                key: fold(str(title))
                for key, title in wanted.items()
                if key not in places and (key in outputs or not of_replicates)
            }
            claims: dict[str, list[int]] = {}
            taken = set(places.values())
            for place, title in enumerate(titles if pending else ()):
                title = without_replicate(title) if of_replicates else title
                if title and place not in taken:
                    whole = form in _SLASH_FORMS and _is_ratio(title, titles)
                    claims.setdefault(title if whole else form(title), []).append(place)
            for key, title in pending.items():
                if not (found := claims.get(title, [])):
                    continue
                places[key] = found[0]
                if list(pending.values()).count(title) > 1:
                    complaint = complaint or unclear(key, wanted[key], found, titles)
                elif key in outputs and _are_replicates([titles[place] for place in found]):
                    places |= {key._replace(repeat=k): place for k, place in enumerate(found)}
                elif len(found) > 1:
                    advice = _as_replicates(key, found) if key in outputs else ""
                    complaint = complaint or unclear(key, wanted[key], found, titles) + advice
    return Match(places, complaint, titles)


def unread_replicates(match: Match, request: Request, cells: Sequence[Cell]) -> Iterator[str]:
    """Remarks on columns that seem to repeat an output, as `A.1` and `A (2)` do beside `A`.

    `cells` is a row of data. A title that spans merged cells leaves the later columns untitled.
    """
    titles = match.titles
    for key in request.outputs:
        if not isinstance(request.wanted.get(key), str) or key._replace(repeat=1) in match.places:
            continue
        first = match.places[key]
        is_untitled = lambda p: not cell_at(titles, p) and is_number(cell_at(cells, p))
        others = list(itertools.takewhile(is_untitled, range(first + 1, len(cells))))
        stem = re.escape(titles[first])
        numbered = [
            (place, found[1])
            for place in match.spare
            if (
                found := re.fullmatch(
                    rf"{stem}(\.\d+|[ _]\(?(?:rep ?)?\d+\)?)", titles[place], re.I
                )
            )
        ]
        if numbered and re.fullmatch(r"\.1|[ _]\D*2\)?", numbered[0][1]):
            others += [place for place, _ in numbered]
        if others:
            yield (
                f"{key.name} is read from column {first + 1} alone, but column {others[0] + 1} "
                f"seems to repeat it.{_as_replicates(key, [first, *others])} If not, pass "
                f"{option(key, str(first + 1))}."
            )


def unclear(key: Key, wanted: Title, found: Sequence[int], titles: Sequence[str]) -> str:
    columns = " or ".join(f"{place + 1} ({quoted(titles[place])})" for place in found[:5])
    doubt = "" if len(found) > 1 else ", but so may another of the model's names"
    return (
        f"{wanted} may be column {columns}{doubt}. Choose, as in {option(key, str(found[0] + 1))}."
    )


def option(key: Key, value: str) -> str:
    """The argument that gives this column, for a message."""
    if key.role == "value":
        return f"columns={{{quoted(key.name)}: {value}}}"
    return f"{key.role}={{{quoted(key.name)}: {value}}}" if key.name else f"{key.role}={value}"


def _bare(title: str) -> str:
    return split_unit(title)[0]


def _unbracketed(name: str) -> str:
    """Chemists write the concentration of A as [A], and potentiostats the mean of I as <I>."""
    return name[1:-1] if name[:1] + name[-1:] in ("[]", "<>") else name


def _before_slash(title: str) -> str:
    return _unbracketed(split_slash_unit(title)[0])


def _folded_before_slash(title: str) -> str:
    return folded(_before_slash(title))


_SLASH_FORMS = (_before_slash, _folded_before_slash)
# What is compared: a form of the title, and a form of the name.
_FORMS: tuple[tuple[Callable[[str], str], Callable[[str], str]], ...] = (
    (str.strip, str.strip),
    (_bare, str.strip),
    (folded, folded),
    (lambda title: folded(_unbracketed(_bare(title))), folded),
    (_before_slash, str.strip),
    (_folded_before_slash, folded),
)


def _is_ratio(title: str, titles: Sequence[str]) -> bool:
    """X/S is not X in siemens, if S has a column too."""
    divisor = title.partition("/")[2]
    return len(divisor) == 1 and divisor in map(_bare, titles)


def _are_replicates(titles: list[str]) -> bool:
    stems = {without_replicate(title) for title in titles}
    return len(stems) == 1 and None not in stems and len(set(titles)) == len(titles)


def _as_replicates(key: Key, places: Sequence[int]) -> str:
    return f" If they are replicates, pass {option(key, str([place + 1 for place in places]))}."


def _with_replicate_marks(titles: list[str], below: Sequence[Cell]) -> list[str]:
    """Join a title that spans several columns with the "rep 1", "rep 2" below it."""
    marks = [text_of(cell) for cell in below]
    joined, spanning = [], ""
    for place in range(max(len(titles), len(marks))):
        title, mark = str(cell_at(titles, place)), str(cell_at(marks, place))
        is_mark = bool(mark) and without_replicate(mark) == ""
        spanning = (title or spanning) if is_mark else ""
        joined.append(f"{spanning} {mark}" if spanning else title)
    return joined if any(without_replicate(mark) == "" for mark in marks) else titles


def _find_time(match: Match, below: Sequence[Cell]) -> None:
    titles, names, units = match.titles, {}, {}
    for place in match.spare:
        name = _bare(titles[place])
        unit = split_slash_unit(titles[place])[1] or text_of(cell_at(below, place))
        if not (name in ("t", "T") and is_temperature_unit(unit)):
            names[place], units[place] = name, unit
    # A T with no unit of time is as often a temperature.
    doubtful = [p for p, name in names.items() if name == "T" and not is_time_unit(units[p])]
    plain = {place: folded(name) for place, name in names.items() if place not in doubtful}
    found = [place for place, name in names.items() if name == "t"] or [
        place for place, name in plain.items() if name == "time"
    ]
    if not found:
        found = [place for place, name in plain.items() if name in _OTHER_TIMES]
        suggested = [p for p in plain if p not in found and suggests_time(titles[p], units[p])]
        if not found and not doubtful and all(is_foreign_time(titles[p]) for p in suggested):
            return
        match.possible_times = suggested + doubtful
    elif names[found[0]] == "t" and not is_time_unit(units[found[0]]):
        match.rival_times = [
            place
            for place, name in plain.items()
            if place not in found
            and (name in _OTHER_TIMES or suggests_time(titles[place], units[place]))
        ]
    if not found and not match.possible_times:
        return
    match.places[TIME] = (found or match.possible_times)[0]
    dates = [p for p, name in plain.items() if name == "date" and p != match.places[TIME]]
    if len(dates) == 1:
        match.places[DATE] = dates[0]
    # pandas renames a second "time" as "time.1".
    renamed = re.compile(rf"{re.escape(titles[match.places[TIME]])}\.\d+")
    times = sorted([*found, *(place for place in names if renamed.fullmatch(titles[place]))])
    is_paired = len(times) > 1 and len({titles[place] for place in found}) == 1
    if not (is_paired and _pair_with_times(match, times)) and len(found) > 1:
        match.complaint = unclear(TIME, "the time", found, titles)


def _pair_with_times(match: Match, times: Sequence[int]) -> bool:
    """In a header such as `t, A, t, B`, give each wanted column the time to its left."""
    wanted = {key: place for key, place in match.places.items() if key != TIME}
    if (
        any(after == before + 1 for before, after in itertools.pairwise(times))
        or not any(match.titles[times[-1] + 1 :])
        or any(key.role != "value" or place < times[0] for key, place in wanted.items())
    ):
        return False
    own = {key: max(time for time in times if time < place) for key, place in wanted.items()}
    match.places[TIME] = min(own.values(), default=times[0])
    match.own_times = own if len(set(own.values())) > 1 else {}
    return True


def _absent(request: Request, match: Match) -> str | None:
    absent = [key for key in dict.fromkeys([*request.wanted, TIME]) if key not in match.places]
    if not absent:
        return None
    titles, first = match.titles, absent[0]
    names = [quoted(request.wanted[key]) if key in request.wanted else "the time" for key in absent]
    shown = [quoted(title) for title in titles if title]
    if shown and all(is_number(title) for title in titles if title):
        keys = [key for key in absent if key.role == "value"][:1]
        options = " and ".join(["time=1", *(option(key, "2") for key in keys)])
        return f"there is no header. Add one, or give each column's number, as in {options}."
    name = folded(str(request.wanted.get(first, "")))
    alike = [
        place
        for place in match.spare
        if (name in folded(titles[place]) if name else is_foreign_time(titles[place]))
    ]
    likeliest = [titles[place] for place in alike or match.spare]
    likeliest.sort(key=lambda title: names_a_dose(title) != (first.role == "doses"))
    example = option(first, quoted(likeliest[0]) if likeliest else '"its title"')
    if first in request.inputs:
        example += f", or give a constant, as in inputs={{{quoted(first.name)}: 1.0}}"
    numbered = [
        place
        for place in match.spare
        if re.fullmatch(rf"{re.escape(name)}\W*(?:y|run|no|well)?\d+", folded(_bare(titles[place])))
        or without_replicate(titles[place]) == ""
    ]
    advice = ""
    if first in request.outputs and 1 < len(numbered) <= 24:
        advice = f" Several are numbered.{_as_replicates(first, numbered)}"
    return (
        f"no column is found for {listing(names)}. The columns are: {some_of(shown)}. "
        f"Name the right one, as in {example}.{advice}"
    )
