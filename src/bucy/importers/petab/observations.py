"""Measurements as records: the model's outputs, and each experiment's rows.

An observable is one output. It needs a further one only where a single experiment measures it
with different parameters in its placeholders, as on two gels. Numbers that change from one
measurement to the next are the record's `sd`, or its inputs.
"""

import collections
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ...data.records import Inputs, Samples
from ...errors import LimitError
from ...limits import MAX_PETAB_VALUES
from ..expressions import ZERO, Expression, substitute, symbol
from .description import Measurement, Observable

_Output = tuple[str, int]


class Reading(NamedTuple):
    value: Expression
    noise: Expression


class Observations:
    """`groups` has the measurements of each run, and `starts` its first time."""

    def __init__(
        self,
        observables: Mapping[str, Observable],
        groups: Sequence[Sequence[Measurement]],
        starts: Sequence[float],
    ):
        self._observables = observables
        self._deviations = self._known_deviations([*itertools.chain(*groups)])
        shares = [self._by_output(group) for group in groups]
        rank = {name: index for index, name in enumerate(observables)}
        outputs = sorted({key for each in shares for key in each}, key=lambda k: (rank[k[0]], k[1]))
        self.names = [name + f" #{copy + 1}" * (copy > 0) for name, copy in outputs]
        self.distributions = [observables[name].distribution for name, _ in outputs]
        self.inputs: dict[tuple[_Output, int], str] = {}
        """The name of the input for each placeholder whose number changes within a run."""
        self.readings: list[list[Reading | None]] = [
            [self._reading(key, share[key]) if key in share else None for key in outputs]
            for share in shares
        ]
        """For each run, the formulas of each output that it measures."""
        longest = 1 + max(sum(map(len, share.values())) for share in shares)
        if len(groups) * longest * (len(outputs) + len(self.inputs)) > MAX_PETAB_VALUES:
            raise LimitError(
                f"{len(groups):,} experiments of up to {longest - 1:,} measurements, with "
                f"{len(outputs):,} outputs, are past the limit of {MAX_PETAB_VALUES:,} values."
            )
        self._cells: dict[int, tuple[int, int, int]] = {}
        self.records = [
            self._record(run, share, outputs, start)
            for run, (share, start) in enumerate(zip(shares, starts, strict=True))
        ]

    def cells(self, measurements: Sequence[Measurement]) -> Int[np.ndarray, "3 measurements"]:
        """The run, the row and the output of each."""
        return np.array([self._cells[id(each)] for each in measurements]).T

    def _known_deviations(self, measurements: Sequence[Measurement]) -> dict[str, dict]:
        """For each observable whose noise is a number in every row: that number, by overrides."""
        noises: dict[str, dict] = collections.defaultdict(dict)
        for each in measurements:
            if each.overrides not in (known := noises[each.observable]):
                observable = self._observables[each.observable]
                (noise,) = substitute([observable.noise], _filling(observable, each.overrides))
                known[each.overrides] = level = noise.constant
                if level is not None and not 0 < level < math.inf:
                    raise each.row.error(f"the noise must be above zero, but it is {level:g}.")
        is_known = lambda levels: None not in levels and len(set(levels)) > 1
        return {name: known for name, known in noises.items() if is_known(known.values())}

    def _needed(self, measurement: Measurement) -> tuple[Expression, ...]:
        """Its overrides, but for those that only give its known deviation."""
        if measurement.observable not in self._deviations:
            return measurement.overrides
        return measurement.overrides[
            : len(self._observables[measurement.observable].placeholders[0])
        ]

    def _by_output(self, group: Sequence[Measurement]) -> dict[_Output, list[Measurement]]:
        outputs, copies = collections.defaultdict(list), collections.defaultdict(dict)
        at_once: dict[tuple, dict] = collections.defaultdict(dict)
        for each in group:
            overrides = self._needed(each)
            form = tuple(value if value.constant is None else None for value in overrides)
            # An input has one value at a time, so replicates that differ in it cannot share it.
            rivals = at_once[each.observable, form, each.time]
            kind, known = (form, rivals.setdefault(overrides, len(rivals))), copies[each.observable]
            outputs[each.observable, known.setdefault(kind, len(known))].append(each)
        return outputs

    def _reading(self, output: _Output, rows: Sequence[Measurement]) -> Reading:
        observable, values = self._observables[output[0]], []
        placeholders = list(itertools.chain(*observable.placeholders))
        for index, column in enumerate(zip(*map(self._needed, rows), strict=True)):
            if len(set(column)) == 1:
                values.append(column[0])
            else:
                name = f"{placeholders[index]} of {output[0]} #{output[1] + 1}"
                values.append(symbol(self.inputs.setdefault((output, index), name)))
        noise = ZERO if output[0] in self._deviations else observable.noise
        return Reading(*substitute([observable.formula, noise], _filling(observable, values)))

    def _record(
        self,
        run: int,
        share: Mapping[_Output, Sequence[Measurement]],
        outputs: Sequence[_Output],
        start: float,
    ) -> Samples:
        placed, seen = [], collections.Counter()
        for column, output in enumerate(outputs):
            for each in share.get(output, ()):
                # Replicates are rows at the same time.
                time = start if math.isinf(each.time) else each.time
                placed.append(((time, seen[time, column]), column, each))
                seen[time, column] += 1
        rows = {key: i for i, key in enumerate(sorted({(start, 0), *(p[0] for p in placed)}))}
        t = np.array([time for time, _ in rows])
        y, sd = np.full((t.size, len(outputs)), np.nan), np.zeros((t.size, len(outputs)))
        for key, column, each in placed:
            self._cells[id(each)] = (run, rows[key], column)
            y[rows[key], column] = each.value
            if each.observable in self._deviations:
                sd[rows[key], column] = self._deviations[each.observable][each.overrides]
        inputs = self._inputs(share, np.unique(t)) if self.inputs else None
        return Samples(t, y, inputs, sd=sd if self._deviations else None)

    def _inputs(self, share: Mapping[_Output, Sequence[Measurement]], t: np.ndarray) -> Inputs:
        u = np.ones((t.size, len(self.inputs)))
        for column, (output, index) in enumerate(self.inputs):
            for count, each in enumerate(sorted(share.get(output, ()), key=lambda row: row.time)):
                first = np.searchsorted(t, each.time) if count else 0
                u[first:, column] = each.overrides[index].constant or 0.0
        return Inputs(t, u)


def _filling(observable: Observable, values: Sequence[Expression]) -> dict[str, Expression]:
    return dict(zip(itertools.chain(*observable.placeholders), values, strict=False))
