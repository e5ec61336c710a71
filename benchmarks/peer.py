"""The peer, cd-dynamax's extended Kalman filter, on a bucy model that sees its whole state."""

from typing import NamedTuple

import diffrax
import jax.numpy as jnp
from cd_dynamax.dynamax.linear_gaussian_ssm.inference import ParamsLGSSMInitial
from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm import cdnlgssm_utils as parts
from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm.inference_ekf import EKFHyperParams
from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm.models import cdnlgssm_filter


def log_likelihood(model, dt=None):
    """A function of `(params, t, y)`: with one Heun step per interval of `dt`, or its defaults."""
    prior, n = model.initial_law(), model.initial_law().mean.size
    steps = {} if dt is None else {"solver": diffrax.Heun(), "dt0": 1.001 * dt, "max_steps": 1}
    settings = EKFHyperParams(diffeqsolve_settings=steps)

    class Drift(NamedTuple):
        params: dict

        def f(self, x, u=None, t=None):
            return model.drift(t, x, jnp.zeros(0), self.params)

    class Sensor(NamedTuple):
        def f(self, x, u=None, t=None):
            return x

    def function(params, t, y):
        matrix = lambda scale: parts.LearnableMatrix(scale * jnp.eye(n))
        system = parts.ParamsCDNLGSSM(
            ParamsLGSSMInitial(parts.LearnableVector(prior.mean), parts.LearnableMatrix(prior.cov)),
            parts.ParamsCDNLGSSMDynamics(Drift(params), matrix(model.diffusion), matrix(1.0), 1.0),
            parts.ParamsCDNLGSSMEmissions(Sensor(), matrix(model.noise**2)),
        )
        fields = ["marginal_loglik"]
        result = cdnlgssm_filter(system, y, t[:, None], settings, output_fields=fields, warn=False)
        return result.marginal_loglik

    return function
