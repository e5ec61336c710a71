import numpy as np
import pytest

from bucy import LimitError, OptionError
from bucy.common.checks import integer_option


def test_an_integer_option_takes_numpy_integers_and_its_own_bounds():
    assert type(integer_option("runs", np.int8(2), least=2, limit=10**9)) is int
    assert integer_option("runs", 0, least=0) == 0
    assert integer_option("runs", 5, limit=5) == 5


@pytest.mark.parametrize("value", [0, -1, 2.0, True, np.True_, "3", None, [2]])
def test_anything_else_is_refused_by_name(value):
    with pytest.raises(OptionError, match="runs must be a positive integer"):
        integer_option("runs", value)


def test_the_limit_is_stated():
    with pytest.raises(LimitError, match="runs is 1,001, but the limit is 1,000"):
        integer_option("runs", 1001, limit=1000)
