"""Ready models, and the papers' experiments."""

from .basin.model import terpolymer, terpolymer_experiment, terpolymer_feeds
from .browne.experiment import browne_study
from .browne.model import telegraph
from .local_level import nile
from .perez.model import cubic_sensor
from .saydy.model import benes, low_noise, weakly_nonlinear
from .stiff import fast_terpolymer, fast_terpolymer_experiment

__all__ = [
    "benes",
    "browne_study",
    "cubic_sensor",
    "fast_terpolymer",
    "fast_terpolymer_experiment",
    "low_noise",
    "nile",
    "telegraph",
    "terpolymer",
    "terpolymer_experiment",
    "terpolymer_feeds",
    "weakly_nonlinear",
]
