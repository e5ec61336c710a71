"""A study's sums on disk, so that it can go on after being killed."""

import hashlib
import numbers
import pathlib
import zipfile

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from ..common.sharding import is_first_process
from ..data.files.writing import FilePath, atomic_path, check_writable
from ..errors import DataError
from .chunks import Job
from .metrics import Metrics
from .probe import reproduces

FORMAT_VERSION = 1
_HEADER = ("format_version", "digest", "done")
_SUMS = "tally"
"""The name that format 1 gives the sums."""


class Checkpoint:
    """A file that belongs to one study: a digest of its numbers, its probe, and its sums."""

    def __init__(self, path: FilePath, job: Job, mesh: Mesh | None):
        check_writable(path)
        self.shared = mesh is not None and mesh.is_multi_process
        # Wait for the others, for the first may still be writing what an earlier call made.
        self._gathered(0)
        self.path, self.job, self.digest = pathlib.Path(path).expanduser(), job, _digest(job)
        self.stored = self._read() if self.path.exists() else None
        self.probe: Metrics | None = None
        if self.stored is not None and str(self.stored["digest"]) != self.digest:
            raise self._foreign("its filters, parameters, times, key or settings differ")

    def fits(self, probe: Metrics) -> bool:
        """Whether the file is new, or holds these sums of the first runs."""
        if self.stored is None:
            return True
        labels = {*_labels("probe", probe), *_labels(_SUMS, probe), *_HEADER}
        return labels == set(self.stored) and reproduces(
            self.job, probe, self._part("probe", probe)
        )

    def resume(self, probe: Metrics, runs: int) -> tuple[int, Metrics | None]:
        """How many runs are done, and their sums."""
        if not self.fits(probe):
            raise self._foreign("the same runs now give other results, so a function changed")
        self.probe, done, sums = probe, 0, None
        if self.stored is not None:
            done, sums = int(self.stored["done"]), self._part(_SUMS, probe)
        if done > runs:
            raise DataError(
                f"{self.path} holds {done:,} runs, and only {runs:,} are asked for. A study can be "
                "extended, but not cut short."
            )
        if (self._gathered(done) != done).any():
            raise DataError(f"{self.path} must be one file, which every process can read.")
        return done, sums

    def save(self, done: int, sums: Metrics) -> None:
        if self.shared and not is_first_process():
            return
        arrays: dict[str, object] = dict(
            zip(_HEADER, (FORMAT_VERSION, self.digest, done), strict=True)
        )
        for name, part in (("probe", self.probe), (_SUMS, sums)):
            arrays.update(zip(_labels(name, part), jax.tree.leaves(part), strict=True))
        with atomic_path(self.path) as draft, draft.open("wb") as file:
            np.savez(file, **arrays)  # type: ignore

    def _part(self, name: str, like: Metrics) -> Metrics:
        assert self.stored is not None
        leaves = [self.stored[label] for label in _labels(name, like)]
        return jax.tree.unflatten(jax.tree.structure(like), leaves)

    def _read(self) -> dict[str, np.ndarray]:
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                stored = dict(archive)
            version = int(stored["format_version"])
            if version == FORMAT_VERSION:
                stored["done"], stored["digest"] = stored["done"].item(), stored["digest"].item()
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as cause:
            raise DataError(
                f"{self.path} is damaged, or is no checkpoint of a study. Remove it, or give "
                "another path."
            ) from cause
        if version != FORMAT_VERSION:
            raise DataError(
                f"{self.path} has format version {version}, and this bucy reads {FORMAT_VERSION}."
            )
        return stored

    def _foreign(self, reason: str) -> DataError:
        return DataError(
            f"{self.path} is the checkpoint of another study: {reason}. Remove it, or give another "
            "path."
        )

    def _gathered(self, count: int) -> np.ndarray:
        """Every process's count."""
        if not self.shared:
            return np.array([count])
        from jax.experimental.multihost_utils import process_allgather

        return np.asarray(process_allgather(np.int32(count)))


def _labels(name: str, sums: Metrics | None) -> list[str]:
    return [f"{name}_{i}" for i in range(len(jax.tree.leaves(sums)))]


def _digest(job: Job) -> str:
    kinds = [type(flt).__name__ for flt in job.filters]
    digest = hashlib.sha256(repr((job.names, kinds, job.scenario.equation.continuous)).encode())
    for leaf in jax.tree.leaves(job):
        if eqx.is_array(leaf) or isinstance(leaf, numbers.Real):
            is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
            array = np.asarray(jax.random.key_data(leaf) if is_key else leaf)  # type: ignore
            digest.update(repr((array.dtype, array.shape)).encode() + array.tobytes())
    return digest.hexdigest()
