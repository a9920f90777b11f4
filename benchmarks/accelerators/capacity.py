"""Estimates the largest problems that fit one H100 and eight, by XLA's memory analysis."""

import argparse
import functools

import jax
import numpy as np

import jaxfb as fb
from benchmarks.accelerators import compilers

# JAX takes this share of a GPU's memory unless it is told otherwise.
ROOM = 0.75 * compilers.H100_MEMORY
SAMPLES = 10_000


def _lasso(A, y, lam):
    return fb.solve(fb.LeastSquares(A, y), fb.L1(lam), throw=False).x


def _shape(mesh, spec, *shape):
    return jax.ShapeDtypeStruct(shape, np.float32, sharding=jax.NamedSharding(mesh, spec))


def batch(mesh, members):
    """Each member has its own y and λ."""
    own, shared = jax.P("devices"), jax.P()
    specs = {"in_specs": (shared, own, own), "out_specs": own}
    solve = jax.shard_map(jax.vmap(_lasso, (None, 0, 0)), mesh=mesh, check_vma=False, **specs)
    A, ys = _shape(mesh, shared, 64, 256), _shape(mesh, own, members, 64)
    return solve, A, ys, _shape(mesh, own, members)


def one_lasso(spec, mesh, features):
    A, y = _shape(mesh, spec, SAMPLES, features), _shape(mesh, jax.P(spec[0]), SAMPLES)
    return _lasso, A, y, _shape(mesh, jax.P())


WORKS = {
    "members of a batch": (batch, (1, 8)),
    "features, A split by samples": (functools.partial(one_lasso, jax.P("devices", None)), (1, 8)),
    "features, A split by features": (functools.partial(one_lasso, jax.P(None, "devices")), (8,)),
}


def largest(memory_of, size, room=ROOM):
    """A size of two digits that fits in `room`, and its memory, which grows about linearly."""
    tried = [(size, memory_of(size)), (2 * size, memory_of(2 * size))]
    while True:
        (a, of_a), (b, of_b) = tried[-2:]
        estimate = b + (room - of_b) * (b - a) / (of_b - of_a)
        unit = 10 ** (int(np.log10(estimate)) - 1)
        size = int(estimate // unit * unit)
        if (memory := memory_of(size)) <= room:
            return size, memory
        tried.append((size, memory))


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    jax.config.update("jax_platforms", "cpu")
    print("| largest number of | H100s | estimate | memory of each |\n" + "| --- " * 4 + "|")
    for name, (work, counts) in WORKS.items():
        for count in counts:

            def memory_of(size, work=work, count=count):
                return compilers.compile_for(
                    "h100", *work(compilers.mesh("h100", count), size)
                ).memory

            size, memory = largest(memory_of, count * 400_000)
            print(f"| {name} | {count} | {size:,} | {memory / 2**30:.0f} GiB |", flush=True)


if __name__ == "__main__":
    main()
