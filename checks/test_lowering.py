"""GPUs and TPUs are not at hand, so the programs are lowered for them and inspected."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfb as fb
from tests.problems import REGULARIZERS

CATALOGUE = {
    **{kind: (make, (3, 4) if kind == "nuclear" else (12,)) for kind, make in REGULARIZERS.items()},
    "image": (fb.TotalVariation, (3, 4)),
    "trend": (lambda lam: fb.GeneralizedL1(lam, np.diff(np.eye(12), 2, axis=0)), (12,)),
    "banded": (lambda lam: fb.GeneralizedL1(lam, lambda x: jnp.diff(x, 2), shape=12), (12,)),
    "elastic net": (lambda lam: fb.ElasticNet(lam, lam), (12,)),
    "fused": (lambda lam: fb.FusedLasso(lam, lam), (12,)),
    "sparse group": (lambda lam: fb.SparseGroupL1(lam, lam, 4), (12,)),
    "slope": (lambda lam: fb.Slope(lam * jnp.linspace(2, 1, 12)), (12,)),
    "box": (lambda lam: fb.Box(-lam, lam), (12,)),
    "simplex": (fb.Simplex, (12,)),
    "ball": (fb.L1Ball, (12,)),
    "zero": (lambda lam: fb.Zero(), (12,)),
    "separable": (lambda lam: fb.Separable(fb.L1(lam)), (12,)),
}


@pytest.mark.parametrize("name", CATALOGUE)
def test_lowers_for_accelerators_without_float64_or_callbacks(name):
    make, shape = CATALOGUE[name]

    def everything(A, y, lams):
        def objective(lam):
            solution = fb.solve(loss, make(lam), throw=False)
            return solution.x.sum(), solution

        loss = fb.LeastSquares(A, y, shape=shape)
        gradient, solution = jax.grad(objective, has_aux=True)(lams[0])
        rate = fb.analyze(loss, make(lams[0]), solution, fb.InertialFB(0.3, 0.1)).rate
        return gradient, rate, fb.sweep(lambda lam, loss: (loss, make(lam)), lams, loss).x

    assert_lowers(everything)


def test_classes_and_the_choice_of_lam():
    def everything(A, y, lams):
        loss = fb.Multinomial(A, y, 3, intercept=True)
        found = fb.cross_validate(loss, fb.L1(1.0), lams, throw=False)
        solution = fb.solve(loss, fb.L1(found.best_lam), throw=False)
        return fb.leave_one_out(loss, fb.L1(found.best_lam), solution)

    assert_lowers(everything)


def test_imaging():
    def everything(A, y, lams):
        mri, data = fb.Fourier(A[:8, :8] > 0, real=True), jnp.fft.fft2(A[8:16, :8])

        def total(lam):
            regularizer = fb.TotalVariation(lam, isotropic=True, lower=0)
            return fb.solve(fb.LeastSquares(mri, data), regularizer, throw=False).x.sum()

        sparse = fb.basis_pursuit(A.T, y[:12], fb.L1(1.0), noise=lams[1], throw=False).x
        return jax.grad(total)(lams[0]), sparse, fb.Wavelet("db2", (8, 8), 2).apply(data.real)

    assert_lowers(everything)


def assert_lowers(everything):
    arguments = [jax.ShapeDtypeStruct(shape, np.float32) for shape in [(30, 12), (30,), (8,)]]
    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(everything), platforms=["cuda", "tpu"])(*arguments)
    program = exported.mlir_module()
    assert not re.search(r"tensor<[^>]*f64>", program)
    products = re.findall(r"stablehlo\.dot_general.*", program)
    assert products and all("HIGHEST" in product for product in products)
