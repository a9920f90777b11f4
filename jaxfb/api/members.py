"""The members of a sweep: their tasks, what they share, and solving a chunk of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jaxfb import _jax, _tree
from jaxfb._functions import UserFunction
from jaxfb._types import AnyArray
from jaxfb.api.arguments import Options, make_task, staged
from jaxfb.derivatives.implicit import differentiable
from jaxfb.solvers import batch, driver, tuning
from jaxfb.solvers.driver import Prepared, Task
from jaxfb.solvers.hybrid import Hybrid
from jaxfb.solvers.solution import Solution, as_reported, without_point

_MAX_HELD_BYTES = 2**28


class Family(NamedTuple):
    """What all members have in common. `options` are x0, tol and max_steps, if any is given."""

    problem: UserFunction
    args: PyTree
    options: Options | None
    prepared: Prepared | None = None
    interrupt: AnyArray | None = None

    def member(self, param: PyTree) -> Task | Solution:
        """What there is to solve, unless `problem` has solved it already."""
        parts = self.problem(param, self.args)
        if isinstance(parts, Solution):
            if self.options is not None:
                raise TypeError(
                    "`problem` returns a `Solution`, so `x0`, `tol` and `max_steps` belong in the "
                    "call that finds it, and not in `sweep`."
                )
            return parts
        if not isinstance(parts, tuple | list) or len(parts) not in (2, 3):
            raise TypeError(
                "`problem` must return (loss, regularizer), (loss, regularizer, solver), or the "
                "`Solution` of `basis_pursuit`."
            )
        if _jax.mesh_of(parts).explicit_axes:
            raise TypeError(
                "`problem` closes over arrays that lie on a mesh. Pass them in `args`, or call "
                "`sweep` under `jax.set_mesh`."
            )
        solver = parts[2] if len(parts) == 3 else Hybrid()
        task = staged(make_task(parts[0], parts[1], solver, *(self.options or (None,) * 3)))
        return task._replace(prepared=self.prepared).watching(self.interrupt)


def shared_preparation(family: Family, params: PyTree) -> Prepared | None:
    """`Task.prepared`, if it is the same for all members, so that all chunks can share it."""

    def prepare(param: PyTree) -> PyTree:
        task = family.member(param)
        return driver.prepare(task) if isinstance(task, Task) else None

    if jax.tree.leaves(_jax.batched_shapes(prepare, 0, params)):
        return None
    return prepare(jax.tree.map(lambda v: v[0], params))


def room(family: Family, params: PyTree) -> int:
    """How many members fit in the memory allowed, with their own arrays and copies of x or Ax."""

    def own_arrays(param: PyTree) -> PyTree:
        task = family.member(param)
        if isinstance(task, Task):
            return _jax.split_arrays(task)[0]
        # Its A is out of sight, and is taken to be no larger than a working set's Gram matrix.
        x = _tree.flatten(task.x)
        return jnp.outer(x, x[: tuning.MAX_WHOLE])

    def start(param: PyTree) -> PyTree:
        task = family.member(param)
        if not isinstance(task, Task):
            return (task.x,)
        x = task.loss.as_point("x0", task.x0)
        return x, task.loss.predictor(x)

    first = jax.tree.map(lambda v: v[:1], params)
    own, points = _jax.batched_shapes(own_arrays, 0, first), jax.eval_shape(jax.vmap(start), first)
    entries = 2 * _tree.size(own) + 32 * max(map(_tree.size, points))
    return max(_MAX_HELD_BYTES // (entries * _tree.dtype(points[0]).itemsize), 1)


def solve_chunk(family: Family, params: PyTree, is_real: Bool[Array, " chunk"]) -> Solution:
    """The members' solutions, `without_point`."""

    def solve_member(param: PyTree, is_real: Array) -> Solution:
        task = family.member(param)
        if not isinstance(task, Task):
            return without_point(task)
        # A negative budget is refused before the first step, so padding takes no time.
        limits = task.limits._replace(max_steps=jnp.where(is_real, task.limits.max_steps, -1))
        solution, _ = differentiable(task._replace(limits=limits), run=batch.run)
        return without_point(as_reported(solution, task.regularizer))

    return jax.vmap(solve_member)(params, is_real)
