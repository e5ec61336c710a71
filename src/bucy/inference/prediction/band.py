"""What a band includes, and how far it reaches."""

import dataclasses
import math

import numpy as np

from ..uncertainty.profiles import quantile


class BandWarning(UserWarning):
    """A band is infinite, or is not to be trusted."""


@dataclasses.dataclass(frozen=True)
class Band:
    """What a standard deviation stands for."""

    has_parameters: bool = False
    """Whether it includes the uncertainty of fitted parameters."""
    dof: float = math.inf
    """Observations less fitted numbers of the mean. Infinite if no noise level was fitted."""
    observations: int = 0
    notes: tuple[str, ...] = ()
    """Where the band is not to be trusted, and why."""
    caveat: str = ""
    """The same in a few words, for a legend."""

    def reach(self, level: float, share: np.ndarray | float = 1.0) -> np.ndarray | float:
        r"""How many standard deviations the band reaches to either side.

        A noise level that is fitted by maximum likelihood is uncertain, and its square is too small
        by $\nu / n$, with $n$ observations and $\nu$ degrees of freedom. If a share $f$ of the
        variance is in proportion to that square, the reach is
        $t_{\nu / f^2} \sqrt{1 + f (n / \nu - 1)}$. It is exact for a linear regression.

        F. E. Satterthwaite, "An approximate distribution of estimates of variance components",
        Biometrics Bulletin 2 (1946), 110-114.
        """
        normal = quantile(level)
        if math.isinf(self.dof):
            return normal
        from scipy.special import stdtrit

        student = stdtrit(self.dof / np.maximum(share, 1e-4) ** 2, (1 + level) / 2)
        return student * np.sqrt(1 + share * (self.observations / self.dof - 1))

    @property
    def meaning(self) -> str:
        included = "with parameter uncertainty" if self.has_parameters else "at known parameters"
        return f"{included} ({self.caveat})" if self.caveat else included


def share_of(part: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return np.divide(part, variance, out=np.ones_like(part), where=variance > 0).clip(0, 1)
