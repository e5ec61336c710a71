"""The library's messages, put in the terms of the command line."""

import ast
import json
import re
import shlex
import traceback

MODEL_MODULE = "bucy_model"
"""The name under which a user's model file is run."""

NOT_CONVERGED, INTERRUPTED = 3, 130

FILTERS = {
    re.sub(r"(?<=[a-z])(?=[A-Z])", "-", name).lower(): f"{name}Filter"
    for name in (
        "Kalman Polynomial Extended Cubature Unscented Linearized Mixed Lifted Grid Particle IMM "
        "SimplifiedIMM SwitchingMoment EquivalentKalman Wonham BoundOptimal ConstantGain "
        "LinearGain NominalKalman Benes Ensemble"
    ).split()
}
"""Each value of --filter, and the class that it names."""

_TEXT = r'"(?:[^"\\]|\\.)*"'
_VALUE = rf"(?:{_TEXT}|True|False|None|-?\d+(?:\.\d+)?(?:e-?\d+)?)"
_FLAGS = {"columns": "column", "inputs": "input", "skip_rows": "skip-row", "params": "known"}
_LIST = rf"\[{_VALUE}(?:, {_VALUE})*\]"
_KEYWORD = re.compile(
    r"\b(columns|time|time_unit|origin|day_first|time_format|past_midnight|inputs|split|kind"
    r"|missing|decimal|encoding|sheet|skip_rows|comment|backend|dt|rtol|max_steps|starts"
    r"|block|names_from|values_from|params|max_dt|scheme|doses|sd|censored)"
    rf"=((?!None){_VALUE}|{_LIST}|\({_VALUE}, {_VALUE}\)|\{{{_TEXT}: (?:{_VALUE}|{_LIST})\}})"
)
_SOLVER = re.compile(r"\bsolver=(?:diffrax\.|bucy\.)?(\w+)\(\)")
_FILTER = re.compile(rf"\b({'|'.join(FILTERS.values())})\b")


def with_flags(message: str) -> str:
    """Rewrite advice such as `day_first=True` as `--day-first`."""
    message = _SOLVER.sub(lambda match: f"--solver {match[1].lower()}", message)
    return _KEYWORD.sub(lambda match: _flag(match[1], ast.literal_eval(match[2])), message)


def with_filter_names(message: str) -> str:
    """Rewrite `CubatureFilter` as `--filter cubature`."""
    names = {kind: name for name, kind in FILTERS.items()}
    return _FILTER.sub(lambda match: f"--filter {names[match[1]]}", message)


def _flag(keyword: str, value: object) -> str:
    name = _FLAGS.get(keyword, keyword.replace("_", "-"))
    if isinstance(value, bool):
        return f"--{name}" if value else f"--no-{name}"
    name = "dose" if keyword == "doses" else name
    if isinstance(value, tuple | list):
        return " ".join(_flag(keyword, each) for each in value)
    if isinstance(value, dict):
        ((key, given),) = value.items()
        if keyword == "params":
            return f"--set {shlex.quote(f'{key}={given}')}"
        value = f"{key}={_as_title(given) if keyword != 'inputs' else given}"
    elif keyword == "scheme":
        name, value = "option", f"scheme={value}"
    elif keyword in ("time", "split", "names_from", "values_from", "doses", "sd"):
        value = _as_title(value)
    return f"--{name} {shlex.quote(str(value))}"


def _as_title(title: object) -> str:
    """On the command line, bare digits are a column's number, and nothing is no column."""
    if isinstance(title, list) or (isinstance(title, str) and title.isdigit()):
        return json.dumps(title, ensure_ascii=False)
    return "" if title is None else str(title)


def blame_model_file(error: BaseException | None) -> str:
    """The last line of the user's model file on the way to this error, or "" if there is none."""
    place = ""
    while error is not None:
        for frame, line in traceback.walk_tb(error.__traceback__):
            if frame.f_globals.get("__name__") == MODEL_MODULE:
                place = f"{frame.f_code.co_filename}, line {line}: "
        error = error.__cause__
    return place
