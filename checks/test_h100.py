"""What XLA's CUDA compiler says of a program for an H100. `make accelerators-slice` runs this."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxfb as fb
from benchmarks.accelerators import compilers

jax.config.update("jax_platforms", "cpu")
# A program from the cache may have no memory analysis.
jax.config.update("jax_enable_compilation_cache", False)


def test_the_gradient_of_65536_lassos_fits_in_4_gib():
    def score(A, ys, lams):
        def code(y, lam):
            return fb.solve(fb.LeastSquares(A, y), fb.L1(lam), throw=False).x

        return jnp.sum(jax.vmap(code)(ys, lams) ** 2)

    data = [jax.ShapeDtypeStruct(s, np.float32) for s in [(64, 256), (65_536, 64), (65_536,)]]
    shapes = compilers.on_one_device("h100", data)
    memory = compilers.compile_for("h100", jax.grad(score, (0, 1, 2)), *shapes).memory
    # The codes alone take 64 MiB.
    assert 2**26 < memory <= 4 * 2**30
