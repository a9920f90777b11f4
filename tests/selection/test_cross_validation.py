"""`cross_validate` against scikit-learn's fits of each fold."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso
from sklearn.model_selection import KFold

import jaxfb as fb
from tests import cvxpy_oracles
from tests.losses.models import MODELS, instance

DATA = instance("squares", rows=41)
LAMS = np.array([3.0, 60, 0.1, 12, 25])


def sklearn_scores(lams, splits):
    A, y, w = DATA.A, DATA.y - DATA.offset, DATA.weights

    def score(lam, train, test):
        model = Lasso(lam / w.sum(), tol=1e-14, max_iter=10**5).fit(A[train], y[train], w[train])
        return np.average((model.predict(A[test]) - y[test]) ** 2, weights=w[test]) / 2

    return np.array([[score(lam, *split) for split in splits] for lam in lams])


@pytest.mark.slow
def test_contiguous_folds_and_the_two_choices():
    found = fb.cross_validate(DATA.loss(), fb.L1(1.0), LAMS, folds=4)
    expected = sklearn_scores(LAMS, list(KFold(4).split(DATA.A)))
    assert_allclose(found.scores, expected, rtol=1e-9)
    means = expected.mean(axis=1)
    limit = means.min() + expected[means.argmin()].std(ddof=1) / 2
    assert found.best_lam == LAMS[means.argmin()]
    assert found.one_standard_error_lam == LAMS[means <= limit].max() > found.best_lam


@pytest.mark.slow
def test_folds_by_label():
    labels = np.array(list("dcba"))[np.arange(41) % 4]
    splits = [(labels != name, labels == name) for name in "abcd"]
    found = fb.cross_validate(DATA.loss(), fb.L1(1.0), LAMS, folds=labels)
    assert_allclose(found.scores, sklearn_scores(LAMS, splits), rtol=1e-9)


@pytest.mark.slow
def test_a_failed_fit_is_never_chosen():
    options = {"folds": 4, "max_steps": 0}
    found = fb.cross_validate(DATA.loss(), fb.L1(1.0), [*LAMS[:4], 1e4], throw=False, **options)
    assert found.best_lam == 1e4 and np.isnan(found.scores[2]).all()
    with pytest.raises(fb.SolveError):
        fb.cross_validate(DATA.loss(), fb.L1(1.0), LAMS, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["poisson", "multinomial", "huber"])
def test_other_losses_and_groups(name):
    data, labels = instance(name), np.arange(40) % 2
    found = fb.cross_validate(data.loss(), fb.GroupL1(1.0, 4), [2.0], folds=labels)
    for fold, score in enumerate(found.scores[0]):
        kept, held_out = data.weights * (labels != fold), data.weights * (labels == fold)
        lam = 2 * kept.sum() / data.weights.sum()
        x, b = data._replace(weights=kept).solution(
            lambda x, lam=lam: lam * cvxpy_oracles.norm("group", x)
        )
        value = MODELS[name].value(data.A @ x + data.offset + b, data.y, held_out)
        assert_allclose(score, value / held_out.sum(), rtol=1e-4)


@pytest.mark.slow
def test_a_batch_of_gradients_in_float32():
    def score(lam):
        found = fb.cross_validate(DATA.loss(), fb.L1(lam), [1.0], folds=4, throw=False)
        return found.scores.mean()

    with jax.enable_x64(False):
        slopes = jax.jit(jax.vmap(jax.grad(score)))(LAMS)
    splits = list(KFold(4).split(DATA.A))
    ahead, behind = (sklearn_scores(LAMS + t, splits).mean(axis=1) for t in (1e-5, -1e-5))
    assert_allclose(slopes, (ahead - behind) / 2e-5, rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize(
    ("folds", "message"),
    [
        (1, "`folds` must be"),
        (42, "only 41 samples"),
        (np.zeros(41), "two different labels"),
        (np.arange(5), "one label per sample"),
        (np.arange(41) == 0, "no sample of positive weight"),
    ],
)
def test_bad_folds_are_named(folds, message):
    with pytest.raises(ValueError, match=message):
        fb.cross_validate(DATA.loss(), fb.L1(1.0), LAMS, folds=folds)


def test_a_training_set_without_one_class_is_named():
    loss = fb.Multinomial(np.eye(6), [0, 0, 1, 1, 2, 2], 3, intercept=True)
    with pytest.raises(ValueError, match="every class among the training samples of all `folds`"):
        fb.cross_validate(loss, fb.L1(1.0), LAMS, folds=3)


@pytest.mark.slow
def test_a_weighted_loss_can_be_closed_over():
    loss = DATA.loss()
    found = jax.eval_shape(lambda lams: fb.cross_validate(loss, fb.L1(1.0), lams, folds=4), LAMS)
    assert found.scores.shape == (5, 4)


@pytest.mark.slow
def test_a_held_out_outlier_does_not_spoil_its_training_fit():
    A, y = np.array([[1.0], [1], [1], [1000]]), np.array([5.0, 5, 5, 1])
    loss = fb.Pointwise(A, y, lambda u, y: jax.numpy.exp(u) - y * u)
    found = fb.cross_validate(loss, fb.L1(1.0), [0.1], folds=[0, 0, 1, 1])
    assert (np.asarray(found.status) == 0).all() and not np.isfinite(found.scores[0, 1])


def test_a_loss_without_samples_is_refused():
    with pytest.raises(TypeError, match="cross_validate"):
        fb.cross_validate(fb.Smooth(lambda x: x @ x), fb.L1(1.0), LAMS)
