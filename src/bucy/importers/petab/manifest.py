"""The YAML file that lists a problem's files, checked against the petab library's schema."""

import importlib.resources
import os
from typing import NamedTuple

from ...common.arrays import listing
from ...data.files.writing import FilePath
from ...errors import DataError, LimitError
from ..files import library, local_path, read_text

_MOST_BYTES, _MOST_DEPTH = 2**18, 20
_TABLES = ("parameter", "observable", "measurement", "condition", "experiment", "mapping")


class Manifest(NamedTuple):
    version: int
    model_id: str
    model: str
    tables: dict[str, list[str]]
    """The paths of each kind of table."""


def read_manifest(path: FilePath) -> Manifest:
    schemas = importlib.resources.files(library("petab")) / "schemas"
    name = local_path(path, DataError)
    content = _load(name)
    major = str(content.get("format_version", "")).partition(".")[0]
    if major not in ("1", "2"):
        raise DataError(f"{name} must give a PEtab format_version of 1 or 2, but gives {major!r}.")
    schema = library("yaml").safe_load((schemas / f"petab_schema.v{major}.0.0.yaml").read_text())
    validator = library("jsonschema.validators").validator_for(schema)(schema)
    for error in validator.iter_errors(content | {"format_version": int(major)}):
        place = "".join(f"{key}: " for key in error.absolute_path)
        raise DataError(f"{name} is not a PEtab problem: {place}{error.message[:300]}.")
    lists, models = _format_1(name, content) if major == "1" else _format_2(name, content)
    if len(models) != 1:
        raise DataError(f"{name} lists {len(models)} models, and bucy supports exactly one.")

    def located(file: object) -> str:
        if not isinstance(file, str):
            raise DataError(f"{name} lists {file!r}, which is not the name of a file.")
        return os.path.join(os.path.dirname(name), local_path(file, DataError))

    ((model_id, model),) = models.items()
    tables = {kind: list(map(located, lists.get(f"{kind}_files", []))) for kind in _TABLES}
    return Manifest(int(major), model_id, located(model), tables)


def _load(name: str) -> dict:
    yaml, text, depth = library("yaml"), read_text(name, _MOST_BYTES, DataError), 0
    try:
        for event in yaml.parse(text, yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > _MOST_DEPTH:
                raise LimitError(f"{name} is nested over {_MOST_DEPTH} deep, which is the limit.")
            # Aliases can make a small file stand for a huge one.
            if isinstance(event, yaml.AliasEvent):
                raise DataError(f"{name} uses a YAML alias, which bucy does not support.")
        content = yaml.safe_load(text)
    except (DataError, LimitError):
        raise
    except (yaml.YAMLError, ValueError) as cause:
        raise DataError(f"{name} is not valid YAML: {' '.join(str(cause).split())[:300]}") from None
    if not isinstance(content, dict) or not all(isinstance(key, str) for key in content):
        raise DataError(f"{name} is not the YAML file of a PEtab problem.")
    return content


def _format_1(name: str, content: dict) -> tuple[dict, dict[str, str]]:
    if len(content["problems"]) != 1:
        count = len(content["problems"])
        raise DataError(f"{name} lists {count} problems, and bucy supports exactly one.")
    problem, parameters = content["problems"][0], content["parameter_file"]
    known = {"format_version", "parameter_file", "problems", "id", "sbml_files"}
    known |= {f"{kind}_files" for kind in ("observable", "measurement", "condition")}
    known |= {"visualization_files"}
    entries = (*content.items(), *problem.items())
    if unknown := [key for key, value in entries if value and key not in known]:
        raise DataError(f"{name} uses {listing(unknown)}, which format 1 does not have.")
    lists = problem | {
        "parameter_files": [parameters] if isinstance(parameters, str) else parameters
    }
    lists = {key: value or [] for key, value in lists.items()}
    return lists, {file: file for file in problem["sbml_files"]}


def _format_2(name: str, content: dict) -> tuple[dict, dict[str, str]]:
    for extension, entry in content.get("extensions", {}).items():
        if entry["required"]:
            raise DataError(f"{name} needs the extension {extension}, which bucy does not support.")
    for model in content["model_files"].values():
        if model["language"].lower() != "sbml":
            raise DataError(f"{name} has a model in {model['language']}, and bucy reads only SBML.")
    return content, {key: model["location"] for key, model in content["model_files"].items()}
