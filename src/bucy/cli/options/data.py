"""From the DATA arguments to experiments."""

import os
import sys
from collections.abc import Iterable, Sequence

from ...data.files.read_table import read_table
from ...data.records import Experiment
from ...errors import OptionError
from ...models.base import AbstractModel
from .table import Reading


def read_experiments(
    paths: Sequence[str], model: AbstractModel, reading: Reading
) -> list[Experiment]:
    """An experiment for each file, or for each part of a file that is split. "-" is stdin."""
    experiments = []
    for place, path in enumerate(paths):
        if any(_same_file(path, other) for other in paths[:place]):
            raise OptionError(f"{path} is given twice, which would count its data twice.")
        read = read_table(sys.stdin.buffer if path == "-" else path, model, **reading)
        for part in read if isinstance(read, list) else [read]:
            part = part if isinstance(part, Experiment) else Experiment(part)
            names = [_as_text(path)] if len(paths) > 1 or part.name is None else []
            label = ": ".join([*names, *filter(None, [part.name])])
            experiments.append(Experiment(part.data, part.params, label))
    return experiments


def protect_sources(outputs: Iterable[str | None], sources: Iterable[str | None]) -> None:
    """Refuse to write over a file that the command reads, or to write one file twice."""
    taken = list(filter(None, sources))
    for output in filter(None, outputs):
        if any(_same_file(output, other) for other in taken):
            raise OptionError(f"Writing {output} would replace a file that this command uses.")
        taken.append(output)


def _as_text(path: str) -> str:
    """A file's name may hold bytes that the locale cannot decode, and no table can hold."""
    return os.fsencode(path).decode("utf-8", "replace")


def _same_file(first: str, second: str) -> bool:
    first, second = (os.path.realpath(os.path.expanduser(path)) for path in (first, second))
    both_exist = os.path.exists(first) and os.path.exists(second)
    return first == second or (both_exist and os.path.samefile(first, second))
