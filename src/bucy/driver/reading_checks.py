"""Whether a filter can honour a record's readings, and whether the model allows their values."""

import numpy as np

from ..common.arrays import is_traced
from ..data.records import Record, Samples
from ..errors import DataError, OptionError
from ..models.model import Model
from ..models.switching.model import SwitchingModel
from ..models.switching.regimes import regimes_of
from .observation import has_plain_readings
from .protocol import Filter

_UPDATES = ("update", "absorb", "linear_reading")


def check_readings(flt: Filter, data: Record) -> None:
    model = flt.model
    if has_plain_readings(model, data):
        return
    if not isinstance(data, Samples):
        raise DataError(
            "The model has a distribution that is not normal, and that is for Samples. The noise "
            "of Increments is white and normal."
        )
    require_any_reading(flt, data)
    if isinstance(model, Model | SwitchingModel) and not is_traced(
        (data.y, data.sd, data.censored)
    ):
        for mode in regimes_of(model).models if isinstance(model, SwitchingModel) else [model]:
            _check_values(mode, data)


def require_any_reading(flt: object, data: Record) -> None:
    """Raise unless the class that wrote the filter's update says that it honours every reading."""
    kinds = (vars(kind) for kind in type(flt).__mro__)
    nearest = next(own for own in kinds if own.keys() & {*_UPDATES, "takes_any_reading"})
    if nearest.get("takes_any_reading"):
        return
    given = [f"Samples({n}=)" for n in ("sd", "censored") if getattr(data, n, None) is not None]
    raise OptionError(
        f"{type(flt).__name__} cannot honour {' or '.join(given) or 'Model(distribution=)'}: its "
        "update is for normal readings with the model's noise. ExtendedFilter, GridFilter and "
        "ParticleFilter can. A filter of your own that does should set takes_any_reading = True."
    )


def _check_values(model: Model, data: Samples) -> None:
    y = np.asarray(data.y)
    if isinstance(model.distribution, tuple) and len(model.distribution) != y.shape[1]:
        # The check of the record's width has the better message.
        return
    sides, sd = (np.zeros_like(y) if a is None else np.asarray(a) for a in (data.censored, data.sd))
    for law, part in model.distributions(y.shape[1]):
        for column in range(part.start, part.stop):
            faults = list(law.faults(y[:, column], sides[:, column]))
            if not law.has_scale:
                rule = f"A {law.name} reading has no scale to add to, so its sd must be 0"
                faults.append((sd[:, column] != 0, rule))
            for is_faulty, rule in faults:
                for row in np.flatnonzero(is_faulty & ~np.isnan(y[:, column])):
                    names = model.outputs or ()
                    where = repr(names[column]) if column < len(names) else f"column {column}"
                    raise DataError(f"{rule}. See row {row} of {where}: y is {y[row, column]:g}.")
