"""What a column's title says: its name, its unit, and whether it may be the time."""

import re
import unicodedata

_SECONDS = {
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
_UNIT = re.compile(
    r"(.+?)\s*(?:\(([^()]*)\)|\[([^\[\]]*)\]|\{([^{}]*)\}|(?: / |, | in )(.+))", re.S
)
_FULL_WIDTH = str.maketrans("（）［］", "()[]")
_TIME_WITH_UNIT = re.compile(r"(t|time)[_/ ](\w+)", re.IGNORECASE)
_CLOCK_UNIT = re.compile(r"[(\[]?[hm]+(:[ms]+)+[)\]]?", re.IGNORECASE)
_TEMPERATURE_UNIT = re.compile(r"[Kk]|(?:[°ºo¡˚]|deg(?:rees?)?\.?)? ?[CFcf]|℃|[Kk]elvin|[Cc]elsius")
# After a bare slash, only a known unit counts: I/mA is a current, but I/I0 is a ratio.
_SYMBOL = re.compile(
    r"[pnuμmcdkMG]?(?:[VAWJCFSKMLlgms]|mol|Hz|Pa|bar|Ohm|ohm|Ω|Ah|Wh|AU)|"
    r"min|sec|hr?|d|rpm|ppm|ppb|psi|atm|Torr|deg|[°º][CF]?|(?:wt|vol|mol|at)?%|"
)
_RATE = re.compile(r"(?:1|[nuμµmk]?(?:[Llg]|mol))/\w+")
_PLAIN_UNIT = re.compile(r"a\.? ?u\.?|[-–]|m?V vs\.? .+")
_REPLICATE = r"(?:rep(?:l|licate|eat)?|trial)[ _.#-]*(?:\d+|(?<=[ _.-])[a-z])|(?:r|#) ?\d+"
_REPLICATE_WITHIN = re.compile(
    rf"(?:^|[ _.,:-]+|\s*[(\[])(?:{_REPLICATE})(?:[)\]]|(?![^\W_]))", re.I
)

_COUNTER_WORDS = frozenset("n no nr num number index row sample point pt obs id unnamed".split())
_DOSE_WORDS = frozenset("dose doses dosed dosis amt bolus shot shots".split())
_DEVIATION_WORDS = frozenset("sd std stdev sem stderr sigma uncertainty".split())
_TIME_WORDS = frozenset("time timestamp timepoint datetime runtime elapsed".split())
_FOREIGN_TIME_WORDS = frozenset(
    "zeit uhrzeit dauer datum temps heure tiempo hora fecha tempo tijd tid aika czas čas время "
    "时间 時間 時刻 시간".split()
)
# These times describe the method or the sample. They do not say when a row was measured.
_OTHER_DURATIONS = frozenset(
    "residence retention ret rt dead hold exposure integration doubling lag start end stop step "
    "cycle dwell settle settling delay response rise relaxation interval constant remaining left "
    "half life period delta dt dose infusion space per".split()
)


def split_unit(title: str) -> tuple[str, str]:
    """A title's name and unit."""
    if match := _UNIT.fullmatch(title.translate(_FULL_WIDTH)):
        return match[1], next(unit for unit in match.groups()[1:] if unit is not None).strip()
    match = _TIME_WITH_UNIT.fullmatch(title)
    return (match[1], match[2]) if match and seconds_in(match[2]) else (title, "")


def split_slash_unit(title: str) -> tuple[str, str]:
    """As `split_unit`, but also for `Ewe/V` and `c/(mol/L)`."""
    name, _, unit = title.partition("/")
    if name and _PLAIN_UNIT.fullmatch(unit.strip()):
        return name.strip(), unit.strip()
    symbols = re.split(r"[-−+\d\s/.·*^()]+", unicodedata.normalize("NFKC", unit))
    # P/S is far more often a product over a substrate than a conductance.
    if name and any(symbols) and unit != "S" and all(map(_SYMBOL.fullmatch, symbols)):
        # The 0 of C/C0 is no exponent.
        if not re.search(r"[^\W\d][01]", unit):
            return name.strip(), unit.strip()
    return split_unit(title)


def folded(title: str) -> str:
    text = unicodedata.normalize("NFKC", title).casefold().strip().replace("_", " ")
    return "".join(re.sub(r"(?<=\w)[-.](?=[^\W\d])", "", text).split())


def words(title: str) -> list[str]:
    """The words of a title's name, in lower case."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", split_slash_unit(title)[0])
    return re.findall(r"[^\W\d_]+", name.casefold())


def seconds_in(unit: str) -> float | None:
    return _SECONDS.get(unit.strip("()[]. ").casefold())


def time_unit_of(title: str) -> float | None:
    """The seconds in the unit that a title states, as in `Age (h)`, `hours` or `run_time_min`."""
    name, unit = split_slash_unit(title)
    return seconds_in(unit) or seconds_in(name) or seconds_in(re.split("[ _]", name)[-1])


def counts_days(title: str) -> bool:
    return any(seconds_in(part) == _SECONDS["day"] for part in split_unit(title))


def counts_rows(title: str) -> bool:
    return _COUNTER_WORDS.issuperset(words(title))


def names_a_dose(title: str) -> bool:
    """Whether the title is one such as `Dose (mg)`, and not `Time after dose` or `Dose no`."""
    found = set(words(title))
    others = _TIME_WORDS | _COUNTER_WORDS | {"after", "since", "group", "level", "rate"}
    return bool(found & _DOSE_WORDS) and not found & others


def names_a_deviation(title: str) -> bool:
    return bool(_DEVIATION_WORDS.intersection(words(title)))


def is_time_unit(unit: str) -> bool:
    return bool(seconds_in(unit) or _CLOCK_UNIT.fullmatch(unit))


def is_temperature_unit(unit: str) -> bool:
    return bool(_TEMPERATURE_UNIT.fullmatch(unit.strip("()[] ")))


def suggests_time(title: str, unit: str) -> bool:
    """Whether the title is one such as `Reaction time`, `Date & Time` or `Age (h)`."""
    found = words(title)
    if _RATE.fullmatch(title):
        return False
    if _OTHER_DURATIONS.intersection(found) and not {"since", "after"}.intersection(found):
        return False
    # A shorter title, such as h or hr, is as often a height or a heart rate.
    is_unit = is_time_unit(unit) or (len(title) > 2 and is_time_unit(title))
    return bool(_TIME_WORDS.intersection(found)) or is_unit or is_foreign_time(title)


def is_foreign_time(title: str) -> bool:
    return bool(_FOREIGN_TIME_WORDS.intersection(words(title)))


def without_replicate(title: str) -> str | None:
    """`A (g)` for `A rep2 (g)`; None if the title does not mark a replicate."""
    rest, count = _REPLICATE_WITHIN.subn("", title, 1)
    return rest.strip(" _.,:-") if count else None
