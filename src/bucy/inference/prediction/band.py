"""What a band includes, and how far it reaches."""

import dataclasses
import math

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

    def reach(self, level: float) -> float:
        r"""How many standard deviations the band reaches to either side.

        A noise level that is fitted by maximum likelihood is uncertain, and is too small by
        $\sqrt{\nu / n}$, with $n$ observations and $\nu$ degrees of freedom. So the reach is
        $t_\nu \sqrt{n / \nu}$, which is exact for a linear regression.

        D. M. Bates and D. G. Watts, "Nonlinear Regression Analysis and Its Applications", Wiley
        (1988), chapter 2.
        """
        normal = quantile(level)
        if math.isinf(self.dof):
            return normal
        from scipy.special import stdtrit

        return float(stdtrit(self.dof, (1 + level) / 2)) * math.sqrt(self.observations / self.dof)

    @property
    def meaning(self) -> str:
        included = "with parameter uncertainty" if self.has_parameters else "at known parameters"
        return f"{included} ({self.caveat})" if self.caveat else included
