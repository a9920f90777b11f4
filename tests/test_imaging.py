"""Whole solves with total variation and wavelets, against cvxpy and finite differences."""

from typing import NamedTuple

import cvxpy as cp
import jax
import numpy as np
import pytest
import pywt
import skimage
from numpy.testing import assert_allclose
from scipy import ndimage

import jaxfb as fb
from tests.conformance.case import normal
from tests.conformance.cases.total_variation import isotropic_variation, variation

SHAPE = (12, 12)
IMAGE = skimage.data.camera()[64:448, 64:448].reshape(12, 32, 12, 32).mean((1, 3)) / 255
KERNEL = np.outer([1, 2, 1], [1, 2, 1]) / 16
MASK = np.random.default_rng(0).random(SHAPE) < 0.5
MASK[0, 0] = True
IMPULSES = np.eye(IMAGE.size).reshape(-1, *SHAPE)
# Each operator in a given precision, and the same in NumPy.
OPERATORS = {
    "identity": (lambda _: fb.Identity(SHAPE), lambda x: x),
    "blur": (
        lambda dtype: fb.Convolution(KERNEL.astype(dtype), SHAPE),
        lambda x: ndimage.convolve(x, KERNEL, mode="wrap"),
    ),
    "mask": (lambda _: fb.Mask(MASK), lambda x: MASK * x),
    "mri": (lambda _: fb.Fourier(MASK, real=True), lambda x: MASK * np.fft.fft2(x, norm="ortho")),
    "complex": (lambda _: fb.Fourier(MASK), lambda x: MASK * np.fft.fft2(x, norm="ortho")),
}


def matrix_of(function):
    return np.stack([function(e).ravel() for e in IMPULSES], axis=1)


HAAR = matrix_of(lambda x: pywt.coeffs_to_array(pywt.wavedecn(x, "haar", "periodization", 2))[0])


class Case(NamedTuple):
    operator: str
    penalty: str
    lower: float | None = None
    upper: float | None = None

    def data(self):
        A = matrix_of(OPERATORS[self.operator][1])
        return A, (A @ (IMAGE + 0.05 * normal(*SHAPE)).ravel()).reshape(SHAPE)

    def parts(self, y, lam, dtype="float64"):
        y = y.astype(np.promote_types(dtype, "c8") if y.dtype.kind == "c" else dtype)
        loss = fb.LeastSquares(OPERATORS[self.operator][0](dtype), y)
        if self.penalty == "wavelets":
            return loss, fb.GeneralizedL1(lam, fb.Wavelet("haar", SHAPE, 2))
        isotropic = self.penalty == "isotropic"
        return loss, fb.TotalVariation(lam, isotropic=isotropic, lower=self.lower, upper=self.upper)

    def reference(self, lam):
        """The least objective, and the objective as a function of x."""
        (A, y), x = self.data(), cp.Variable(SHAPE, complex=self.operator == "complex")
        flat = cp.vec(x, order="C")
        penalty = {
            "isotropic": isotropic_variation,
            "anisotropic": variation,
            "wavelets": lambda _: cp.sum(cp.abs(HAAR @ flat)),
        }[self.penalty](x)
        objective = cp.sum_squares(A @ flat - y.ravel()) / 2 + lam * penalty
        bounds = [] if self.lower is None else [x >= self.lower]
        bounds += [] if self.upper is None else [x <= self.upper]

        def at(point):
            x.value = np.asarray(point, complex if x.is_complex() else float)
            return objective.value

        problem = cp.Problem(cp.Minimize(objective), bounds)
        return problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10), at


CASES = {
    "denoising": Case("identity", "isotropic"),
    "deblurring": Case("blur", "isotropic", 0.25, 0.75),
    "anisotropic": Case("blur", "anisotropic", 0.25),
    "inpainting": Case("mask", "isotropic", None, 0.75),
    "mri": Case("mri", "anisotropic"),
    "complex": Case("complex", "isotropic"),
    "wavelets": Case("mri", "wavelets"),
    "complexwavelets": Case("complex", "wavelets"),
}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.slow
def test_objective_and_gap_match_cvxpy(name, dtype):
    case, tol = CASES[name], 1e-4 if dtype == "float32" else 1e-8
    for lam in (1e-3, 0.02, 0.2, 100.0):
        parts, (least, objective) = case.parts(case.data()[1], lam, dtype), case.reference(lam)
        solution, loose = fb.solve(*parts), fb.solve(*parts, tol=1e-2)
        # The zero coefficients of an x in floating point count with their rounding errors.
        rounding = lam * IMAGE.size * np.finfo(dtype).eps + 1e-9
        assert -1e-8 * least <= objective(solution.x) - least <= tol * least + rounding
        assert objective(loose.x) - least <= 1e-2 * objective(0 * IMAGE)
        assert case.lower is None or solution.x.min() >= case.lower
        assert case.upper is None or solution.x.max() <= case.upper
        for x in (solution.x, loose.x):
            assert (
                objective(x) - least <= float(fb.duality_gap(*parts, x)) + 1e-6 * least + rounding
            )
        # From x alone, the dual variables of an isotropic R are found to about five digits.
        tightness = max(100 * tol, 1e-5 * (case.penalty == "isotropic"))
        assert float(fb.duality_gap(*parts, solution.x)) <= tightness * least + rounding


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_derivatives_match_finite_differences(name):
    case = CASES[name]
    y, probe = case.data()[1], normal(*SHAPE, seed=2)

    @jax.jit
    @jax.value_and_grad
    def output(t):
        moved = case._replace(lower=case.lower and case.lower + t)
        loss, regularizer = moved.parts(y + (t * normal(*SHAPE, seed=3)).astype(y.dtype), 0.02 + t)
        return (fb.solve(loss, regularizer).x.real * probe).sum()

    expected = float(output(2e-6)[0] - output(-2e-6)[0]) / 4e-6
    assert float(output(0.0)[1]) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_a_photo_is_denoised_sooner_at_a_looser_tol_and_is_not_identified():
    photo = skimage.data.coins()[:96, :96] / 255
    y = np.float32(photo + 0.1 * normal(96, 96))
    parts = fb.LeastSquares(fb.Identity(y.shape), y), fb.TotalVariation(0.1, isotropic=True)
    solutions = [fb.solve(*parts, tol=tol) for tol in (1e-1, 1e-3, None)]
    assert np.all(np.diff([solution.num_steps for solution in solutions]) > 0)
    assert not solutions[-1].identified and solutions[-1].manifold.dimension < y.size // 2
    expected = skimage.restoration.denoise_tv_chambolle(y, 0.1, eps=0, max_num_iter=3000)
    assert_allclose(solutions[-1].x, expected, atol=2e-3)


@pytest.mark.slow
def test_a_phantom_is_certified_and_differentiated_in_float32():
    phantom = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (64, 64))
    f = np.fft.fftfreq(64)
    mask = (np.random.default_rng(0).random((64, 64)) - 0.1) * (f[:, None] ** 2 + f**2) <= 0.006
    y = np.complex64(np.fft.fft2(phantom + 0.01 * normal(64, 64), norm="ortho"))

    @jax.jit
    @jax.value_and_grad
    def error(log_lam):
        regularizer = fb.TotalVariation(jax.numpy.exp(log_lam), isotropic=True, lower=0)
        x = fb.solve(fb.LeastSquares(fb.Fourier(mask, real=True), y), regularizer).x
        return ((x - np.float32(phantom)) ** 2).sum()

    for log_lam in np.log([1e-4, 0.02, 0.05, 0.1, 0.3]):
        above, at, below = (error(np.float32(log_lam + t)) for t in (0.05, 0, -0.05))
        expected = float(above[0] - below[0]) / 0.1
        assert float(at[1]) == pytest.approx(expected, abs=0.02 * float(at[0]))


@pytest.mark.slow
def test_a_huge_weight_within_bounds_leaves_the_mean():
    pixels = np.float32(skimage.data.camera()[::16, ::16][:31, :29])
    loss = fb.LeastSquares(fb.Identity(pixels.shape), pixels)
    for lower in (20.0, 150.0):
        x = fb.solve(loss, fb.TotalVariation(1e5, isotropic=True, lower=lower, upper=200)).x
        assert_allclose(x, max(pixels.mean(), lower), rtol=1e-4)


@pytest.mark.slow
def test_a_weighted_and_bounded_signal_matches_cvxpy():
    A, weights = normal(30, 40), abs(normal(39, seed=1)) * (np.arange(39) % 13 > 0)
    y, x = A @ np.repeat([0.0, 2, -1, 1], 10), cp.Variable(40)
    objective = cp.sum_squares(A @ x - y) / 2 + weights @ cp.abs(cp.diff(x))
    least = cp.Problem(cp.Minimize(objective), [x >= -0.5]).solve(cp.CLARABEL)
    solution = fb.solve(fb.LeastSquares(A, y), fb.TotalVariation(weights, lower=-0.5))
    assert solution.identified and solution.objective == pytest.approx(least, rel=1e-7)
    assert_allclose(solution.x, x.value, atol=1e-5)
