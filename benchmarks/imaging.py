"""Denoising, deblurring and MRI in float32, beside scikit-image and a jitted primal–dual loop.

Each solver is timed, warm, for the fewest steps that bring the objective within a given share of
its minimum, as NumPy computes it in float64. The loop is Chambolle and Pock's, over-relaxed, with
the exact prox of the data term and the best step of a grid. It certifies nothing.

With `--memory PROBLEM`, this solves one problem at the default `tol` and prints the peak memory.
"""

import argparse
import functools
import resource
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pywt
import skimage

import jaxfb as fb
from benchmarks.harness import Entrant, race

ACCURACIES = (1e-3, 1e-4)
PRIMAL_STEPS = tuple(2.0**power for power in (1, 2, 3, 4, 5, 0, -1, -2, -3, -4))
RELAXATION, MAX_STEPS, LEVELS = 1.8, 400, 4


class Problem(NamedTuple):
    """½‖transfer · FFT(x) − spectrum‖² + λ · penalty(x), for a real x within any `bounds`."""

    transfer: np.ndarray
    spectrum: np.ndarray
    penalty: str
    lam: float
    bounds: tuple[float, float] | None
    A: Any
    y: np.ndarray

    @property
    def wavelet(self):
        return fb.Wavelet("db4", self.y.shape, LEVELS)

    def objective(self, x):
        x = np.asarray(x, float)
        misfit = self.transfer * np.fft.fft2(x, norm="ortho") - self.spectrum
        down, across = (np.diff(x, axis=a, append=x.take([-1], a)) for a in (0, 1))
        if self.penalty == "wavelets":
            parts = pywt.wavedecn(x, "db4", "periodization", LEVELS)
            terms = abs(pywt.coeffs_to_array(parts)[0])
        else:
            isotropic = self.penalty == "isotropic"
            terms = np.hypot(down, across) if isotropic else abs(down) + abs(across)
        return (abs(misfit) ** 2).sum() / 2 + self.lam * terms.sum()

    def solve(self, **options):
        lower, upper = self.bounds or (None, None)
        R = fb.TotalVariation(
            self.lam, isotropic=self.penalty == "isotropic", lower=lower, upper=upper
        )
        if self.penalty == "wavelets":
            R = fb.GeneralizedL1(self.lam, self.wavelet)
        return fb.solve(fb.LeastSquares(self.A, self.y), R, throw=False, **options)


def denoising():
    image = skimage.data.coins() / 255
    y = (image + 0.1 * np.random.default_rng(0).normal(size=image.shape)).astype(np.float32)
    spectrum = np.fft.fft2(y.astype(float), norm="ortho")
    return Problem(np.ones(y.shape), spectrum, "isotropic", 0.1, None, fb.Identity(y.shape), y)


def deblurring(penalty, side=512):
    """The camera under a Gaussian blur of 1.5 pixels and 1% of noise, with 0 ≤ x ≤ 1."""
    image = skimage.data.camera().reshape(side, 512 // side, side, -1).mean((1, 3)) / 255
    profile = np.exp(-(np.arange(-7, 8) ** 2) / (2 * 1.5**2))
    kernel = (np.outer(profile, profile) / profile.sum() ** 2).astype(np.float32)
    transfer = np.fft.fft2(np.roll(np.pad(kernel.astype(float), (0, side - 15)), -7, (0, 1))).real
    y = np.fft.ifft2(transfer * np.fft.fft2(image)).real
    y = (y + 0.01 * np.random.default_rng(0).normal(size=y.shape)).astype(np.float32)
    spectrum, A = np.fft.fft2(y.astype(float), norm="ortho"), fb.Convolution(kernel, y.shape)
    return Problem(transfer, spectrum, penalty, 1e-3, (0.0, 1.0), A, y)


def mri(penalty, side=256):
    """The Shepp–Logan phantom at a quarter of its frequencies, mostly low, with 1% of noise."""
    image = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (side, side))
    rng, f = np.random.default_rng(0), np.fft.fftfreq(side)
    mask = (rng.random(image.shape) - 0.1) * (f[:, None] ** 2 + f**2) <= 0.006
    noise = 0.01 * (rng.normal(size=mask.shape) + 1j * rng.normal(size=mask.shape))
    y = (mask * (np.fft.fft2(image, norm="ortho") + noise)).astype(np.complex64)
    return Problem(1.0 * mask, y, penalty, 5e-3, None, fb.Fourier(mask, real=True), y)


PROBLEMS = {
    "deblurring 512×512, isotropic TV": functools.partial(deblurring, "isotropic"),
    "deblurring 512×512, anisotropic TV": functools.partial(deblurring, "anisotropic"),
    "MRI 256×256, isotropic TV": functools.partial(mri, "isotropic"),
    "MRI 256×256, wavelets": functools.partial(mri, "wavelets"),
}


def primal_dual(problem):
    """From τ, a number of steps and a state, to the next state; and the first state."""
    lam, bounds, side = problem.lam, problem.bounds, len(problem.y)
    power = problem.transfer**2
    power = ((power + np.roll(power[::-1, ::-1], 1, (0, 1))) / 2)[:, : side // 2 + 1]
    back = np.fft.ifft2(problem.transfer * problem.spectrum, norm="ortho").real
    power, back = jnp.asarray(power, jnp.float32), jnp.asarray(back, jnp.float32)

    def gradient(x):
        down, across = jnp.diff(x, axis=0), jnp.diff(x, axis=1)
        return jnp.pad(down, ((0, 1), (0, 0))), jnp.pad(across, ((0, 0), (0, 1)))

    def minus_divergence(p):
        before = jnp.pad(p[0][:-1], ((1, 0), (0, 0))) + jnp.pad(p[1][:, :-1], ((0, 0), (1, 0)))
        return before - p[0] - p[1]

    K, adjoint, squared_norm = gradient, minus_divergence, 8 + (bounds is not None)
    if problem.penalty == "wavelets":
        W = problem.wavelet
        K, adjoint, squared_norm = lambda x: (W.apply(x),), lambda p: W.adjoint(p[0]), 1

    def project(p):
        if problem.penalty != "isotropic":
            return tuple(jnp.clip(part, -lam, lam) for part in p)
        shrink = lam / jnp.maximum(jnp.sqrt(p[0] ** 2 + p[1] ** 2), lam)
        return shrink * p[0], shrink * p[1]

    @jax.jit
    def advance(tau, steps, state):
        sigma = 1 / (tau * squared_norm)

        def step(_, state):
            x, p, q = state
            moved = x - tau * (adjoint(p) - back + (0 if q is None else q))
            new = jnp.fft.irfft2(jnp.fft.rfft2(moved) / (1 + tau * power))
            ahead = 2 * new - x
            p = project([a + sigma * d for a, d in zip(p, K(ahead), strict=True)])
            if q is not None:
                q += sigma * (ahead - jnp.clip(q / sigma + ahead, *bounds))
            return jax.tree.map(lambda a, b: a + RELAXATION * (b - a), state, (new, p, q))

        return jax.lax.fori_loop(0, steps, step, state)

    return advance, (back, K(0 * back), None if bounds is None else 0 * back)


def tuned(problem, reached, quick):
    """The loop at the τ that needs the fewest steps, and for that many."""
    advance, start = primal_dual(problem)

    def point(tau, steps):
        x = advance(np.float32(tau), steps, start)[0]
        return np.clip(x, *problem.bounds) if problem.bounds else np.asarray(x)

    fewest, best = MAX_STEPS, PRIMAL_STEPS[0]
    for tau in () if quick else PRIMAL_STEPS:
        if reached(point(tau, fewest)):
            fewest, best = least_steps(functools.partial(point, tau), reached, fewest), tau
    return Entrant(f"primal–dual loop, τ = {best:g}", functools.partial(point, best), [fewest])


def least_steps(point, reached, enough=16):
    """By doubling and then bisection."""
    too_few = 0
    while enough < 16 * MAX_STEPS and not reached(point(enough)):
        too_few, enough = enough, 2 * enough
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if reached(point(middle)) else (middle, enough)
    return enough


def chambolle(problem, reached, quick):
    def point(steps):
        denoise = skimage.restoration.denoise_tv_chambolle
        return denoise(problem.y, weight=problem.lam, eps=0, max_num_iter=steps)

    return Entrant("scikit-image", point, [least_steps(point, reached)])


def rows(name, problem, peer, accuracies, quick):
    least = problem.objective(problem.solve(tol=0, max_steps=2 * MAX_STEPS).x)

    def error(x):
        return problem.objective(x) / least - 1

    def by_steps(steps):
        return np.asarray(problem.solve(max_steps=steps, tol=0).x)

    for accuracy in accuracies:

        def reached(x, accuracy=accuracy):
            return error(x) <= accuracy

        entrants = [
            Entrant("jaxfb", by_steps, [least_steps(by_steps, reached)]),
            Entrant(
                "jaxfb, stopped by tol",
                lambda tol: np.asarray(problem.solve(tol=tol).x),
                10 ** -np.arange(1, 7.1, 0.5),
            ),
            peer(problem, reached, quick),
        ]
        yield from race(f"{name}, to {accuracy:g}", entrants, error, quick, target=accuracy)


def run(quick=False):
    with jax.enable_x64(False):
        if quick:
            return list(rows("MRI", mri("isotropic", 66), tuned, ACCURACIES[:1], quick))
        found = list(rows("denoising 303×384", denoising(), chambolle, ACCURACIES[:1], quick))
        for name, make in PROBLEMS.items():
            found += rows(name, make(), tuned, ACCURACIES, quick)
        return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--memory", choices=PROBLEMS, required=True)
    status = PROBLEMS[parser.parse_args().memory]().solve().status.name
    print(f"{status}, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB")
