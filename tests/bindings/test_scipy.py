"""The scipy.signal bindings in discrete time, which SciPy marks by the class."""

import pytest
import scipy.signal

import lowrank_sylv as ls
from lowrank_sylv.bindings.scipy import from_scipy


@pytest.mark.parametrize("dt", [None, 0])
def test_a_discrete_model_is_not_taken_for_a_continuous_one(dt):
    with pytest.raises(ls.InputError, match="discrete time"):
        from_scipy(scipy.signal.dlti([[-0.5]], [[1.0]], [[1.0]], [[0.0]], dt=dt))
