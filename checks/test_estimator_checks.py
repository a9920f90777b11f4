"""scikit-learn's own checks, which fit each estimator on dozens of shapes."""

import jax
import pytest
from sklearn.utils.estimator_checks import check_estimator

from jaxfb import estimators


@pytest.fixture(autouse=True)
def _single_precision_as_users_have_it():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize("name", [name for name in estimators.__all__ if name[0].isupper()])
@pytest.mark.slow
def test_check_estimator(name):
    short_grid = {"alphas": 5} if name.endswith("CV") else {}
    check_estimator(getattr(estimators, name)(**short_grid), on_skip=None)
