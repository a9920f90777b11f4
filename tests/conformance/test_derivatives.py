"""Derivatives of the prox, and of the value along it, in z, γ and the regularizer's numbers."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pytest

from jaxfb.testing.subject import call
from jaxfb.testing.vectors import flat, noise, shaped, single, slope, times
from tests.conformance.case import GAMMA, each_case
from tests.conformance.harness import assert_close, in_units, landings, prox


class Derivatives(NamedTuple):
    output: Any
    forward: Any
    reverse: Any
    second: Any


@jax.jit
def differentiate(inputs, direction, cotangent):
    def prox_and_value(inputs):
        regularizer, z, gamma = inputs
        x = regularizer.prox(z, gamma)
        return x, regularizer(x)

    def with_pullback(inputs):
        output, pullback = jax.vjp(prox_and_value, inputs)
        return output, pullback(cotangent)[0]

    (output, reverse), (forward, second) = jax.jvp(with_pullback, (inputs,), (direction,))
    return Derivatives(output, forward, reverse, second)


differentiate_batch = jax.jit(jax.vmap(differentiate))


def arguments(case, z, unit=1.0, weight=1.0):
    """Arguments of `differentiate` in the given units, with a cotangent of size `weight`."""

    def drift(leaf):
        # Zeros, infinities and ties among the parameters stay as they are.
        leaf = np.nan_to_num(np.asarray(leaf), posinf=0, neginf=0)
        return leaf * np.cos(np.abs(leaf))

    inputs = in_units(case, unit, case.regularizer), times(unit, z), np.asarray(GAMMA)
    change = in_units(case, unit, jax.tree.map(drift, case.regularizer))
    direction = change, times(unit, noise(z)), np.asarray(0.3)
    return inputs, direction, (times(weight, noise(z, 1)), np.asarray(weight / unit))


def pair(cotangent, tangent):
    """JAX pairs a complex cotangent with a tangent without conjugating either."""
    return flat(jax.tree.map(np.conj, jax.device_get(cotangent))) @ flat(tangent)


def unitless(case, result, unit=1.0, weight=1.0):
    """`result` as one vector that depends on neither the units nor the cotangent's size."""

    def of_output(x, value):
        return [flat(x) / unit, flat(value) / unit**2]

    def of_input(regularizer, z, gamma):
        wide = jax.tree.map(lambda leaf: np.asarray(leaf, float), regularizer)
        parts = in_units(case, unit, wide), unit * flat(z), gamma
        return [flat(parts) / (unit * weight)]

    outputs = of_output(*result.output) + of_output(*result.forward)
    return np.concatenate(outputs + of_input(*result.reverse) + of_input(*result.second))


@each_case()
@pytest.mark.slow
def test_first_and_second_derivatives_match_finite_differences(case):
    for z in case.points:
        inputs, direction, cotangent = arguments(case, z)

        def moved(t, inputs=inputs, direction=direction, cotangent=cotangent):
            there = shaped(inputs, flat(inputs) + t * flat(direction))
            return differentiate(there, direction, cotangent)

        result = moved(0.0)
        assert_close(result.output[0], prox(case.regularizer, z))
        assert_close(result.forward, slope(lambda t: moved(t).output, 1e-6), 1e-7)
        assert_close(pair(result.reverse, direction), pair(cotangent, result.forward))
        # The derivative in a weight that is 0 jumps as z crosses the kink that it would make.
        smooth = flat((case.regularizer, noise(z), GAMMA)) != 0
        expected = slope(lambda t: moved(t).reverse, 1e-6)
        assert_close(flat(result.second)[smooth], expected[smooth], 1e-6)


@each_case()
def test_derivatives_at_a_kink_hold_the_manifold_fixed(case):
    for z, (manifold, subgradient) in zip(case.kinks, landings(case, case.kinks), strict=True):
        inputs, direction, cotangent = arguments(case, z)
        assert np.isfinite(flat(differentiate(inputs, direction, cotangent))).all()
        still = jax.tree.map(np.zeros_like, direction)
        dx, _ = differentiate(inputs, (still[0], noise(z), still[2]), cotangent).forward
        bend = call(manifold, "hessian", dx, times(-1, subgradient))
        assert_close(flat(dx) + GAMMA * flat(bend), call(manifold, "project", noise(z)))


@each_case()
def test_derivatives_do_not_depend_on_units(case):
    for z in case.points:
        expected = unitless(case, differentiate(*arguments(case, z)))
        for scales in [(1e-12, 1e-12), (1e-12, 1e12), (1e12, 1e-12), (1e12, 1e12)]:
            result = differentiate(*arguments(case, z, *scales))
            assert_close(unitless(case, result, *scales), expected, 1e-10)


def in_float32_batch(members):
    """`differentiate` under `vmap`, on float32 data. The parameters stay float64."""
    members = [((r, *single(a)), (dr, *single(da)), single(c)) for (r, *a), (dr, *da), c in members]
    batch = jax.device_get(differentiate_batch(*jax.tree.map(lambda *a: np.stack(a), *members)))
    return [jax.tree.map(lambda leaf, i=i: leaf[i], batch) for i in range(len(members))]


@each_case(costly=True)
@pytest.mark.slow
def test_float32_under_vmap_matches_float64(case):
    all_scales = [(1.0, 1.0), (1e-12, 1.0), (1e12, 1.0), (1.0, 1e-12), (1.0, 1e12)]
    for z in case.points:
        expected = unitless(case, differentiate(*arguments(case, z)))
        results = in_float32_batch([arguments(case, z, *scales) for scales in all_scales])
        for scales, result in zip(all_scales, results, strict=True):
            assert {leaf.real.dtype.name for leaf in jax.tree.leaves(result.output)} == {"float32"}
            assert_close(unitless(case, result, *scales), expected, 2e-4)


@each_case(costly=True)
@pytest.mark.slow
def test_extreme_members_of_a_batch_stay_apart(case):
    z = case.points[0]
    # The squares of the first two overflow and underflow in float32.
    units = [1e25, 1e-25, 1.0]
    spoiled = [shaped(z, np.append(poison, flat(z)[1:])) for poison in (np.inf, np.nan)]
    members = [arguments(case, z, unit) for unit in units] + [arguments(case, s) for s in spoiled]
    points = [flat(result.output[0]) for result in in_float32_batch(members)]
    for unit, point in zip(units, points, strict=False):
        assert_close(point / unit, prox(case.regularizer, z), 1e-5)
    assert not any(np.isfinite(point).all() for point in points[len(units) :])
