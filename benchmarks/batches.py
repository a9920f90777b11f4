"""Batches of small problems. Each member has its own y and λ, in no order."""

from typing import NamedTuple

import numpy as np

import jaxfb as fb
from tests import oracles
from tests.problems import REGULARIZERS


class Batch(NamedTuple):
    """`A` is one matrix, or one for each member."""

    kind: str
    A: np.ndarray
    ys: np.ndarray
    lams: np.ndarray
    shape: tuple

    @property
    def data(self):
        return self.A, self.ys, self.lams

    @property
    def axes(self):
        """Those of the members in `data`."""
        return 0 if self.A.ndim == 3 else None, 0, 0

    def astype(self, dtype):
        return Batch(self.kind, *(v.astype(dtype) for v in self.data), self.shape)

    def problem(self, A, y, lam):
        shape = self.shape if len(self.shape) > 1 else None
        return fb.LeastSquares(A, y, shape=shape), REGULARIZERS[self.kind](lam)

    def worst_gap(self, xs):
        matrices = np.broadcast_to(self.A, (len(self.ys), *self.A.shape[-2:]))
        members = zip(matrices, self.ys, self.lams, xs, strict=True)
        return np.max([oracles.relative_gap(self.kind, *member) for member in members])


def _with_lams(rng, kind, A, ys, fractions, shape):
    """λ is spread evenly in logarithm between two `fractions` of each member's λ_max."""
    matrices = np.broadcast_to(A, (len(ys), *A.shape[-2:]))
    tops = [oracles.lambda_max(kind, *pair, shape) for pair in zip(matrices, ys, strict=True)]
    return Batch(kind, A, ys, rng.permutation(np.geomspace(*fractions, len(ys))) * tops, shape)


def lassos(size, m, n, nonzeros, fractions, shares_matrix=True):
    """Noisy measurements of sparse signals, by Gaussian columns of norm 1."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(m, n) if shares_matrix else (size, m, n))
    A /= np.linalg.norm(A, axis=-2, keepdims=True)
    signals = rng.permuted(rng.normal(size=(size, n)) * (np.arange(n) < nonzeros), axis=1)
    ys = (A @ signals[..., None])[..., 0] + 0.01 * rng.normal(size=(size, m))
    return _with_lams(rng, "l1", A, ys, fractions, (n,))


def _patches_of(photos, rng, size):
    """8×8 patches of scikit-image's photos in grey, less their means."""
    from skimage import data, util

    ys = np.empty((size, 64))
    for i, name in enumerate(photos):
        grey, own = np.atleast_3d(getattr(data, name)()).mean(axis=2).round(), ys[i :: len(photos)]
        windows = util.view_as_windows(grey, 8)
        corners = (rng.integers(side, size=len(own)) for side in windows.shape[:2])
        own[:] = windows[*corners].reshape(-1, 64)
    # Whole numbers have an exact mean, so a patch of one colour becomes exactly 0.
    return (ys - ys.mean(axis=1, keepdims=True)) / 255


def patches(size):
    """Patches of the camera photo, in a 64×256 cosine frame, whose atoms are nearly dependent."""
    rng = np.random.default_rng(0)
    cosines = np.cos(np.pi / 16 * np.outer(np.arange(8) + 0.5, np.arange(16)))
    A = np.kron(*[cosines / np.linalg.norm(cosines, axis=0)] * 2)
    return _with_lams(rng, "l1", A, _patches_of(["camera"], rng, size), (0.3, 0.03), (256,))


def dictionary_codes(size):
    """Patches of eight photos, in a dictionary of 256 others, as training would start from."""
    rng = np.random.default_rng(0)
    photos = "camera", "astronaut", "coffee", "chelsea", "rocket", "coins", "brick", "grass"
    atoms = _patches_of(photos, rng, 512)
    A = atoms[atoms.any(axis=1)][:256].T
    A /= np.linalg.norm(A, axis=0)
    return _with_lams(rng, "l1", A, _patches_of(photos, rng, size), (0.3, 0.03), (256,))


def like_the_paper(kind, size):
    """x has 120 entries and the structure that `kind` favours."""
    rng, shape = np.random.default_rng(0), (12, 10) if kind == "nuclear" else (120,)
    spikes = rng.normal(size=(size, 120)) * (rng.random((size, 120)) < 8 / 120)
    rows, signals = {
        "l1": (52, spikes),
        "tv": (52, spikes.cumsum(axis=1)),
        "group": (52, rng.normal(size=(size, 120)) * (rng.random((size, 30)) < 0.1).repeat(4, 1)),
        "linf": (116, rng.uniform(-1.1, 1.1, (size, 120)).clip(-1, 1)),
        "nuclear": (100, rng.normal(size=(size, 12, 2)) @ rng.normal(size=(size, 2, 10))),
    }[kind]
    A = rng.normal(size=(rows, 120))
    ys = signals.reshape(size, -1) @ A.T + 0.05 * rng.normal(size=(size, rows))
    return _with_lams(rng, kind, A, ys, (0.3, 0.01), shape)
