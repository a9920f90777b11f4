"""Finds what an accelerator would have to do one entry, or one member, at a time."""

import jax

from benchmarks.accelerators.cost import accelerator_branch

# A fixed loop of the library's is a short run of steps. One over entries is as long as x.
MAX_LOOP = 128
# cuSOLVER takes a batch at once for Cholesky factors, for Hermitian eigenvalues, and for SVDs up to
# this size. For the rest it depends on the sizes and on the version.
MAX_BATCHED_SVD = 32
_IN_TURN = {"qr", "geqrf", "geqp3", "householder_product", "ormqr", "lu", "eig", "schur"}


def faults(function, *arguments):
    """A description of each such operation in the GPU's form of `function`."""
    found = set()
    for equation in _equations(jax.make_jaxpr(function)(*arguments)):
        name = equation.primitive.name
        shape = equation.invars[0].aval.shape if name in {"svd", *_IN_TURN} else ()
        if name in _IN_TURN or (name == "svd" and max(shape[-2:]) > MAX_BATCHED_SVD):
            found.add(f"{name} of shape {shape}")
        if name == "scan" and equation.params["length"] > MAX_LOOP:
            found.add(f"a loop of {equation.params['length']} passes")
    return sorted(found)


def _equations(program):
    seen, waiting = set(), [program]
    while waiting:
        program = waiting.pop()
        if id(program) in seen:
            continue
        seen.add(id(program))
        for equation in getattr(program, "jaxpr", program).eqns:
            yield equation
            params = equation.params
            if params.get("branches_platforms"):
                params = params["branches"][accelerator_branch(params)]
            waiting += [inner for inner in jax.tree.leaves(params) if hasattr(inner, "eqns")]
