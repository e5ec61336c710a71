"""Differentiable nonlinear filtering in continuous time."""

from . import catalog, compat
from .bounds.asymptotics import Expansion, low_noise_expansion, weak_expansion
from .bounds.cramer_rao import CramerRaoBound, cramer_rao_bound
from .bounds.filter_bounds import error_bound
from .bounds.mse import MSEBounds, gilman_rhodes_bound, mse_bounds
from .catalog.browne.figure import plot_browne
from .common.status import Status
from .data.files.read_table import read_table
from .data.records import Experiment, Increments, Inputs, Samples
from .data.schedule import Schedule
from .driver.estimate import Estimate
from .driver.observation import Observation
from .driver.step import Step
from .errors import (
    BackendError,
    BucyError,
    DataError,
    FilterError,
    LimitError,
    ModelError,
    OptionError,
)
from .estimation.forecasting import forecast
from .estimation.online import Online
from .estimation.smoothing import smooth
from .filters.base import AbstractFilter
from .filters.gaussian.kalman import (
    CubatureFilter,
    ExtendedFilter,
    GaussianFilter,
    KalmanFilter,
    PolynomialFilter,
    UnscentedFilter,
)
from .filters.gaussian.lifted import LiftedFilter
from .filters.gaussian.linearized import LinearizedFilter, MixedFilter
from .filters.grid.zakai import GridFilter
from .filters.particle.bootstrap import ParticleFilter
from .filters.scalar.benes import BenesFilter
from .filters.scalar.gains import BoundOptimalFilter, ConstantGainFilter, LinearGainFilter
from .filters.scalar.nominal import NominalKalmanFilter
from .filters.switching.equivalent import EquivalentKalmanFilter
from .filters.switching.imm import IMMFilter, SimplifiedIMMFilter
from .filters.switching.moment import SwitchingMomentFilter
from .filters.switching.wonham import WonhamFilter
from .inference.design.fisher import Information, fisher_information
from .inference.design.inputs import Design, design_inputs
from .inference.diagnostics.innovations import Diagnostics, diagnose
from .inference.fitting import fit
from .inference.loading import load_fit
from .inference.optimize.coroutines import ConvergenceWarning
from .inference.problem.priors import LogNormal, Normal
from .inference.result import FitResult
from .inference.sampling.density import LogDensity, log_density
from .inference.uncertainty.profiles import Profile
from .models.gaussian import Gaussian
from .models.model import Model
from .models.parameters import bounded, fixed, positive
from .models.polynomial import polynomial
from .models.reactions.network import reaction_network
from .models.switching.chain import MarkovChain
from .models.switching.model import SwitchingModel
from .plots.diagnostics import plot_diagnostics
from .plots.estimate import plot_estimate
from .plots.fit import plot_correlations, plot_parameters, plot_profiles
from .plots.modes import plot_modes
from .plots.study import plot_study
from .simulation.run import Simulation, simulate
from .solvers.rosenbrock import Rosenbrock
from .studies.montecarlo import monte_carlo
from .studies.result import DivergenceWarning, Study

__all__ = [
    "AbstractFilter",
    "BackendError",
    "BenesFilter",
    "BoundOptimalFilter",
    "BucyError",
    "ConstantGainFilter",
    "ConvergenceWarning",
    "CramerRaoBound",
    "CubatureFilter",
    "DataError",
    "Design",
    "Diagnostics",
    "DivergenceWarning",
    "EquivalentKalmanFilter",
    "Estimate",
    "Expansion",
    "Experiment",
    "ExtendedFilter",
    "FilterError",
    "FitResult",
    "Gaussian",
    "GaussianFilter",
    "GridFilter",
    "IMMFilter",
    "Increments",
    "Information",
    "Inputs",
    "KalmanFilter",
    "LiftedFilter",
    "LimitError",
    "LinearGainFilter",
    "LinearizedFilter",
    "LogDensity",
    "LogNormal",
    "MSEBounds",
    "MarkovChain",
    "MixedFilter",
    "Model",
    "ModelError",
    "NominalKalmanFilter",
    "Normal",
    "Observation",
    "Online",
    "OptionError",
    "ParticleFilter",
    "PolynomialFilter",
    "Profile",
    "Rosenbrock",
    "Samples",
    "Schedule",
    "SimplifiedIMMFilter",
    "Simulation",
    "Status",
    "Step",
    "Study",
    "SwitchingModel",
    "SwitchingMomentFilter",
    "UnscentedFilter",
    "WonhamFilter",
    "bounded",
    "catalog",
    "cramer_rao_bound",
    "design_inputs",
    "diagnose",
    "error_bound",
    "fisher_information",
    "fit",
    "fixed",
    "forecast",
    "gilman_rhodes_bound",
    "load_fit",
    "log_density",
    "low_noise_expansion",
    "monte_carlo",
    "mse_bounds",
    "plot_browne",
    "plot_correlations",
    "plot_diagnostics",
    "plot_estimate",
    "plot_modes",
    "plot_parameters",
    "plot_profiles",
    "plot_study",
    "polynomial",
    "positive",
    "reaction_network",
    "read_table",
    "simulate",
    "smooth",
    "weak_expansion",
]

compat.install()
