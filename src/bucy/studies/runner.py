"""Runs the chunks of a study, each with solvers that can finish it."""

from collections.abc import Iterator

import jax
import numpy as np
from jax.sharding import Mesh

from ..common.sharding import to_host
from ..driver.choice import candidates
from ..simulation.solver_choice import scenarios_to_try
from .chunks import Job, sum_on_devices
from .metrics import Metrics

Shape = tuple[int, int, int]
"""The runs of one call: devices, rounds and chunk."""


class Runner:
    """Makes one call of a study at a time, and changes to a stiff solver where one is needed.

    A chunk is one compiled program, so the choice is made here on the host. If a run exhausts its
    steps, the call is made again with the next candidate for that filter or for the simulation.
    Later calls start from that candidate only if most runs needed it, so that a rare failure does
    not slow the whole study.
    """

    def __init__(self, job: Job, shape: Shape, mesh: Mesh | None):
        self.job, self.shape, self.mesh = job, shape, mesh
        self.candidates = [scenarios_to_try(job.scenario), *map(candidates, job.filters)]
        self.first_choice = [0] * len(self.candidates)

    def __call__(self, index: np.ndarray, wanted: np.ndarray) -> Iterator[Metrics]:
        """Each device's sums over these runs."""
        devices, rounds, chunk = self.shape
        by_device = lambda flat: flat.reshape(rounds, devices, chunk).swapaxes(0, 1)
        tried, choice = None, list(self.first_choice)
        while choice != tried:
            tried = list(choice)
            job = self.job_for(choice)
            sums = to_host(sum_on_devices(job, by_device(index), by_device(wanted), self.mesh))
            counts = [int(incidents.runs.sum()) for incidents in sums.out_of_steps]
            for part, count in enumerate(counts):
                if count and choice[part] + 1 < len(self.candidates[part]):
                    choice[part] += 1
                    if 2 * count > wanted.sum():
                        self.first_choice[part] = choice[part]
        for device in range(devices):
            yield jax.tree.map(lambda leaf, row=device: leaf[row], sums.metrics)  # type: ignore

    def job_for(self, choice: list[int]) -> Job:
        scenario, *filters = (each[i] for each, i in zip(self.candidates, choice, strict=True))
        return self.job._replace(scenario=scenario, filters=tuple(filters))
