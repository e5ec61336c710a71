"""Runs the chunks of a study, each with solvers that can finish it."""

from collections.abc import Iterator

import jax
import numpy as np
from jax.sharding import Mesh

from ..common.sharding import to_host
from ..driver.choice import candidates
from ..errors import LimitError
from ..simulation.solver_choice import scenarios_to_try
from .chunks import ChunkSums, Job, sum_on_devices
from .metrics import Metrics

Shape = tuple[int, int, int]
"""The runs of one call: devices, rounds and chunk."""


def first_job(job: Job) -> Job:
    """The job with the first candidate for each filter."""
    return job._replace(filters=tuple(candidates(flt)[0] for flt in job.filters))


class Runner:
    """Makes one call of a study at a time, and changes to a stiff solver where one is needed.

    A chunk is one compiled program, so the choice is made here on the host. If a run exhausts its
    steps, the call is made again with the next candidate for that filter or for the simulation.
    Later calls start from that candidate only if most runs needed it, so that a rare failure does
    not slow the whole study.
    """

    def __init__(self, job: Job, shape: Shape, mesh: Mesh | None):
        self.latest_job, self.shape, self.mesh = job, shape, mesh
        self.candidates = [scenarios_to_try(job.scenario), *map(candidates, job.filters)]
        self.first_choice = [0] * len(self.candidates)

    def __call__(self, index: np.ndarray, wanted: np.ndarray) -> Iterator[Metrics]:
        """Each device's sums over these runs."""
        choice = list(self.first_choice)
        sums = self._sums(choice, index, wanted)
        while switching := self._switching(choice, sums):
            choice = [i + (part in switching) for part, i in enumerate(choice)]
            try:
                sums = self._sums(choice, index, wanted)
            except LimitError:
                # A filter is too large for the stiff solver, so its runs count as diverged.
                self.candidates[1:] = [options[:1] for options in self.candidates[1:]]
                self.first_choice[1:] = choice[1:] = [0] * len(choice[1:])
                sums, switching = self._sums(choice, index, wanted), {}
            for part, count in switching.items():
                if 2 * count > wanted.sum():
                    self.first_choice[part] = choice[part]
        for device in range(self.shape[0]):
            yield jax.tree.map(lambda leaf, row=device: leaf[row], sums.metrics)  # type: ignore

    def _switching(self, choice: list[int], sums: ChunkSums) -> dict[int, int]:
        """The count of runs out of steps, for each part that has some and a further candidate."""
        counts = enumerate(int(incidents.runs.sum()) for incidents in sums.out_of_steps)
        return {part: n for part, n in counts if n and self.candidates[part][choice[part] + 1 :]}

    def _sums(self, choice: list[int], index: np.ndarray, wanted: np.ndarray) -> ChunkSums:
        devices, rounds, chunk = self.shape
        by_device = lambda flat: flat.reshape(rounds, devices, chunk).swapaxes(0, 1)
        scenario, *filters = (each[i] for each, i in zip(self.candidates, choice, strict=True))
        job = self.latest_job._replace(scenario=scenario, filters=tuple(filters))
        sums = to_host(sum_on_devices(job, by_device(index), by_device(wanted), self.mesh))
        self.latest_job = job
        return sums
