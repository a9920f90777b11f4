"""Runs a program's GPU form on a CPU, and estimates what it would cost on an H100.

On a GPU, XLA copies the predicate of every branch and of every loop test to the host, and waits
until it arrives. A loop of fixed length needs no test. Each operation that XLA cannot fuse into its
neighbours is a launch, which takes as long as its bytes or its arithmetic, if either takes longer.
Entrywise work counts as free and the `RATES` are assumed, so an estimate is no timing.
"""

import math
import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

# Each is a number per second. The last three count floating-point operations.
RATES = {
    "waits": 1 / 15e-6,
    "launches": 1 / 3e-6,
    "bytes": 3e12,
    "full products": 50e12,
    "TF32 products": 300e12,
    "factorisations": 3e12,
}
# The operations of a factorisation, over its matrix's entries times its shorter side.
FACTORISATIONS = {"cholesky": 1 / 3, "lu": 2 / 3, "qr": 2, "geqrf": 2, "eigh": 10, "svd": 20}

_UNFUSED = re.compile(
    "dot_general|reduce|arg|cum|sort|top_k|scatter|fft|conv_|cholesky|triangular_solve"
    "|lu|qr|geqrf|householder|svd|eig|tridiagonal"
)
_PROGRAMS = "jaxpr", "call_jaxpr", "call"
_CALLS = {"jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
_FREE, _WAIT = np.zeros(3, np.float32), np.float32([1, 0, 1 / RATES["waits"]])


class Cost(NamedTuple):
    waits: float
    launches: float
    seconds: float


def with_cost(function):
    """`function` of arrays as a GPU would compute it, TF32 included. It also returns its `Cost`."""

    def run(*arguments):
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results, cost = _run(program, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results), Cost(*cost)

    return run


def estimate(function, *arguments):
    """The result and the `Cost` of one call."""
    result, cost = jax.jit(with_cost(function))(*arguments)
    return result, Cost(*map(float, cost))


def accelerator_branch(params):
    platforms = params["branches_platforms"]
    return next(i for i, names in enumerate(platforms) if names is None or "cuda" in names)


def _run(program, arguments):
    jaxpr = getattr(program, "jaxpr", program)
    known = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))
    known |= zip(jaxpr.invars, arguments, strict=True)

    def values(variables):
        return [v.val if isinstance(v, Literal) else known[v] for v in variables]

    costs = []
    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, values(equation.invars)
        if name in _CALLS:
            (called,) = (equation.params[key] for key in _PROGRAMS if key in equation.params)
            results, cost = _run(called, inputs)
        elif name in _CONTROL_FLOW:
            results, cost = _CONTROL_FLOW[name](equation.params, inputs)
        else:
            results, cost = _operation(equation, inputs), _launch(equation)
        known |= zip(equation.outvars, results, strict=True)
        costs.append(cost)
    # The costs that are known already come first, so that NumPy adds them.
    return values(jaxpr.outvars), sum(sorted(costs, key=lambda c: isinstance(c, jax.Array)), _FREE)


def _operation(equation, inputs):
    primitive, params = equation.primitive, equation.params
    if _is_tf32(equation):
        inputs = [jax.lax.reduce_precision(v, exponent_bits=8, mantissa_bits=10) for v in inputs]
    if primitive.name == "dot_general":
        # A CPU keeps every digit unasked, and faster.
        params = params | {"precision": None}
    result = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return result if primitive.multiple_results else [result]


def _is_tf32(equation):
    return (
        equation.primitive.name in ("dot_general", "conv_general_dilated")
        and all(v.aval.dtype == np.float32 for v in equation.invars)
        and "HIGHEST" not in str(equation.params["precision"])
    )


def _launch(equation):
    name = equation.primitive.name
    if name == "gather":
        # XLA fuses it, but the entries that it names are still read and written.
        return np.float32([0, 0, 2 * _bytes([equation.outvars[0].aval]) / RATES["bytes"]])
    if not _UNFUSED.match(name):
        return _FREE
    read, written = [v.aval for v in equation.invars], [v.aval for v in equation.outvars]
    first, arithmetic = read[0], 0
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        rate = RATES["TF32 products" if _is_tf32(equation) else "full products"]
        arithmetic = 2 * written[0].size * math.prod(first.shape[i] for i in summed) / rate
    elif name == "triangular_solve":
        arithmetic = written[0].size * first.shape[-1] / RATES["factorisations"]
    elif name in FACTORISATIONS:
        operations = FACTORISATIONS[name] * first.size * min(first.shape[-2:])
        arithmetic = operations / RATES["factorisations"]
    elif name.startswith("scatter"):
        # It touches only the entries that it names.
        read = written = read[1:]
    traffic = _bytes(read + written) / RATES["bytes"]
    return np.float32([0, 1, max(1 / RATES["launches"], traffic, arithmetic)])


def _bytes(arrays):
    return sum(v.size * v.dtype.itemsize for v in arrays)


def _cond(params, inputs):
    index, *operands = inputs
    if params.get("branches_platforms"):
        return _run(params["branches"][accelerator_branch(params)], operands)
    branches = [lambda branch=branch: _run(branch, operands) for branch in params["branches"]]
    results, cost = jax.lax.switch(index, branches)
    return results, cost + _WAIT


def _while(params, inputs):
    of_test, of_body, start = _split(inputs, params["cond_nconsts"], params["body_nconsts"])

    def tested(state, spent):
        (going,), cost = _run(params["cond_jaxpr"], [*of_test, *state])
        return state, going, spent + cost + _WAIT

    def advance(carried):
        state, going, spent = carried
        following, cost = _run(params["body_jaxpr"], [*of_body, *state])
        if going.ndim:
            # Under `vmap`, each member has its own test.
            following = [
                jax.lax.select(jax.lax.broadcast_in_dim(going, old.shape, range(going.ndim)), *pair)
                for old, pair in zip(state, zip(following, state, strict=True), strict=True)
            ]
        return tested(following, spent + cost)

    state, _, spent = jax.lax.while_loop(lambda c: jnp.any(c[1]), advance, tested(start, _FREE))
    return state, spent


def _scan(params, inputs):
    if "num_consts" in params:
        sizes = params["num_consts"], params["num_carry"]
    else:
        sizes = map(len, params["ft_in"].unpack()[:2])
    constants, start, sequences = _split(inputs, *sizes)

    def advance(state, entries):
        results, cost = _run(params["jaxpr"], [*constants, *state, *entries])
        return results[: len(state)], (results[len(state) :], cost)

    options = {key: params[key] for key in ("length", "reverse")}
    state, (outputs, costs) = jax.lax.scan(advance, start, sequences, **options)
    return state + outputs, costs.sum(axis=0)


def _linear_solve(params, inputs):
    _, _, constants, _, b = _split(inputs, *params["const_lengths"])
    return _run(params["jaxprs"].solve, [*constants, *b])


_CONTROL_FLOW = {
    "cond": _cond,
    "while": _while,
    "scan": _scan,
    "custom_linear_solve": _linear_solve,
}


def _split(items, *sizes):
    ends = np.cumsum([0, *sizes])
    return [items[start:end] for start, end in zip(ends, [*ends[1:], None], strict=True)]
