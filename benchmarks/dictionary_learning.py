"""Trains a dictionary in float32 with default options, and checks the gradient at every step.

Run `python -m benchmarks.dictionary_learning`; it exits with 1 if a solve fails or a gradient is
more than 1e-3 from the closed form in float64. The patches are from scikit-image's `camera`.
"""

import argparse
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from skimage import data
from sklearn.linear_model import lars_path
from tqdm import trange

import jaxfb as fb

SIDE, ATOMS = 8, 256
TOL = 1e-3
# float32 cannot tell a support from the exact one if a change in the data of this relative size
# makes it the exact one.
TIE = 8 * np.finfo(np.float32).eps


class Step(NamedTuple):
    """The reconstruction error, the gradient's relative error, and counts of members."""

    loss: float
    error: float
    failed: int
    unidentified: int
    tied: int


def patches(rng, count):
    windows = np.lib.stride_tricks.sliding_window_view(data.camera(), (SIDE, SIDE))
    chosen = windows[tuple(rng.integers(len(windows), size=(2, count)))].reshape(count, -1) / 255
    return (chosen - chosen.mean(axis=1, keepdims=True)).astype(np.float32)


def reconstruction_error(dictionary, signals, lams):
    def code(y, lam):
        return fb.solve(fb.LeastSquares(dictionary, y), fb.L1(lam), throw=False)

    codes = jax.vmap(code)(signals, lams)
    rebuilt = jnp.matmul(codes.x, dictionary.T, precision="highest")
    return jnp.sum((rebuilt - signals) ** 2) / 2, codes


value_and_gradient = jax.jit(jax.value_and_grad(reconstruction_error, has_aux=True))


def on_support(dictionary, y, lam, code):
    """One signal's gradient if its code has the signs of `code`, and how far y is from giving them.

    Dependent atoms leave a choice of codes, of which it takes the nearest to `code`.
    """
    signs, support = np.sign(code), code != 0
    atoms = dictionary[:, support]
    inverse = np.linalg.pinv(atoms)
    x, w = np.zeros((2, len(signs)))
    w[support] = -lam * inverse @ (signs[support] @ inverse)
    x[support] = code[support] + inverse @ (y - dictionary @ code) + w[support]
    residual = dictionary @ x - y
    too_strong = (np.abs(residual @ dictionary) - lam).max()
    wrong_sign = (-(signs * x)[support] / np.linalg.norm(inverse, axis=1)).max(initial=0)
    # Dependent atoms can all be in use only if R is flat along their dependence, whatever y is.
    slope = np.linalg.norm(signs[support] - inverse @ (atoms @ signs[support]))
    is_flat = slope <= TIE * np.linalg.norm(signs)
    violation = max(too_strong, wrong_sign) if is_flat else np.inf
    return np.outer(residual - dictionary @ w, x) - np.outer(residual, w), violation


def exact_gradient(dictionary, signals, lams, codes):
    """The closed form, and the number of ties.

    The optimality conditions confirm the signs of `codes`, or else LARS replaces them.
    """
    dictionary, total, ties = np.asarray(dictionary, float), 0, 0
    for y, lam, code in zip(*(np.asarray(v, float) for v in (signals, lams, codes)), strict=True):
        gradient, violation = on_support(dictionary, y, lam, code)
        if violation > TIE * np.linalg.norm(y):
            # LARS stops at an absolute tolerance, so λ is scaled to 1.
            exact = lars_path(dictionary, y * len(y) / lam, alpha_min=1, method="lasso")[2][:, -1]
            exact *= np.abs(exact) > 1e-12 * np.abs(exact).max()
            gradient, _ = on_support(dictionary, y, lam, exact)
        else:
            ties += violation > 1e-12 * np.linalg.norm(y)
        total += gradient
    return total, ties


def train(lam, steps, batch=256, seed=0):
    """Yields a `Step` for each of Adam's, on new patches each time."""
    rng, optimizer = np.random.default_rng(seed), optax.adam(1e-2)
    dictionary = jnp.asarray(rng.normal(size=(SIDE**2, ATOMS)), jnp.float32)
    state = optimizer.init(dictionary)
    for _ in trange(steps, disable=None):
        dictionary /= jnp.linalg.norm(dictionary, axis=0, keepdims=True)
        signals, lams = patches(rng, batch), np.full(batch, lam, np.float32)
        (loss, codes), gradient = value_and_gradient(dictionary, signals, lams)
        exact, ties = exact_gradient(dictionary, signals, lams, codes.x)
        error = np.linalg.norm(np.asarray(gradient) - exact) / np.linalg.norm(exact)
        failed, unidentified = (batch - int(v.sum()) for v in (codes.success, codes.identified))
        yield Step(float(loss), error, failed, unidentified, ties)
        updates, state = optimizer.update(gradient, state)
        dictionary = optax.apply_updates(dictionary, updates)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lam", type=float, default=0.01)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--batch", type=int, default=256)
    options = parser.parse_args()
    loss, error, failed, unidentified, tied = np.array(list(train(**vars(options)))).T
    print(f"reconstruction error: {loss[0]:.3g} at first, {loss[-1]:.3g} at last")
    print(f"gradient error: median {np.median(error):.1e}, largest {error.max():.1e}")
    print(f"members: {failed.sum():.0f} failed, {unidentified.sum():.0f} not identified, ", end="")
    print(f"{tied.sum():.0f} on a support that float32 cannot tell from the exact one")
    sys.exit(bool(failed.any() or not error.max() <= TOL))


if __name__ == "__main__":
    main()
