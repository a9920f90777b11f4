"""Many related problems at once."""

import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Int, PyTree

from jaxfb import _inputs, _jax, _progress
from jaxfb._functions import user_function
from jaxfb._types import IntegerLike, ScalarLike
from jaxfb.api.arguments import check_options, check_type
from jaxfb.api.members import Family, room, shared_preparation, solve_chunk
from jaxfb.solvers.driver import Prepared
from jaxfb.solvers.solution import Solution, with_point

_MIN_CHUNK, _MAX_CHUNK = 8, 1024
_NEIGHBOURS = 64
# A CPU copies each chunk's parameters. Past this size the copy tends to need fresh pages of memory,
# which can cost as much as solving.
_MAX_COPIED_BYTES = 2**23


def sweep(
    problem: Callable[[PyTree, PyTree], Sequence[eqx.Module] | Solution],
    params: PyTree,
    args: PyTree | None = None,
    *,
    x0: PyTree | None = None,
    tol: ScalarLike | None = None,
    max_steps: IntegerLike | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Solution:
    """Solves `problem(param, args)` for every `param` along the leading axis of `params`.

    What depends on `args` alone is stored and computed once, and finished members cost no more
    time. It never raises for a member: each has its own `status`. It works under `jit`, and is
    differentiable in `params` and `args`. Called outside `jit`, `vmap` and `grad`, it uses every
    core of a CPU.

    Args:
        problem: Returns `(loss, regularizer)` or `(loss, regularizer, solver)`; or the result of
            `basis_pursuit(..., throw=False)`. A new function compiles anew, and so does data that
            it closes over, which belongs in `args`.
        params: A pytree of arrays with the same leading axis.
        args: A pytree that all members share.
        x0: Where every member starts.
        tol: As in `solve`.
        max_steps: As in `solve`.
        chunk_size: How many members a device holds at once. By default at most 1024 for each core
            in use, and fewer if their parameters are large or they would need over about 256 MiB.
        mesh: Spreads the members over all its devices, which exchange nothing while they work.
            Each holds all of `args`. Without it, an A that is sharded in `args` stays so.
        progress: Whether to show a progress bar.

    Returns:
        A `Solution` with a leading axis of members, in the order of `params`.

    Example:
        >>> import jaxfb as fb
        >>> loss = fb.LeastSquares([[1, 1], [0, 1]], [3, 1])
        >>> solutions = fb.sweep(lambda lam, loss: (loss, fb.L1(lam)), [1.0, 3.0, 5.0], loss)
        >>> solutions.x.round(12).tolist()
        [[1.0, 1.0], [0.0, 0.5], [0.0, 0.0]]
    """
    params, size = _checked_params(params)
    if mesh is not None:
        check_type("mesh", mesh, Mesh, "jax.sharding.Mesh(jax.devices(), 'members')")
    if chunk_size is not None:
        chunk_size = _inputs.count("chunk_size", chunk_size, minimum=1)
    has_options = not (x0 is None and tol is None and max_steps is None)
    options = check_options(x0, tol, max_steps) if has_options else None
    args = _inputs.data("args", args)
    family = Family(user_function("problem", problem, "param", "args"), args, options)
    if mesh is None and _jax.is_eager_on_cpu(family, params):
        return with_point(_on_threads(family, params, size, chunk_size, bool(progress)))
    padded = _similar_size(size)
    params = jax.tree.map(lambda leaf: _pad(leaf, padded), params)
    solutions = _in_one_program(family, params, np.int32(size), chunk_size, mesh, bool(progress))
    return with_point(solutions if padded == size else _first(solutions, size))


def _on_threads(
    family: Family, params: PyTree, size: int, held: int | None, progress: bool
) -> Solution:
    device = _jax.committed_device((family, params))
    params = jax.tree.map(lambda v: v if _is_key(v) else np.asarray(v), params)
    prepared, most = _survey(family, jax.device_put(_take(params, slice(1)), device))
    interrupt = _jax.new_flag()
    family = family._replace(prepared=prepared, interrupt=interrupt)
    held = held or min(int(most), _jax.max_workers() * _cheap_to_copy(params, size))
    held = min(held, _similar_size(size))
    workers = min(_jax.max_workers(), max(held // _MIN_CHUNK, 1))
    chunk_size = min(held // workers, _MAX_CHUNK)
    chunks = _dealt(workers * -(-size // (workers * chunk_size)), chunk_size)

    def inputs(indices: np.ndarray) -> tuple[Family, PyTree, np.ndarray]:
        rows = np.minimum(indices, size - 1)
        own = jax.tree.map(lambda v: v[rows] if _is_key(v) else _jax.aligned_rows(v, rows), params)
        return family, own, indices < size

    def watch(count: int) -> None:
        if progress:
            _progress.add("sweep", count, size)

    *shared, is_real = inputs(chunks[0])
    # One array on the device is enough to have the program compiled for it.
    solve, like = _compile_chunk(*shared, jax.device_put(is_real, device))
    solutions = _jax.gather_chunks(
        lambda indices: solve(*inputs(indices)), list(chunks), like, size, workers, watch, interrupt
    )
    return jax.device_put(solutions, device)


def _cheap_to_copy(params: PyTree, size: int) -> int:
    """How many of the `size` members fit in `_MAX_COPIED_BYTES`, in whole runs of neighbours."""
    each = sum(v.nbytes for v in jax.tree.leaves(params) if not _is_key(v)) // size
    return _NEIGHBOURS * max(_MAX_COPIED_BYTES // (_NEIGHBOURS * max(each, 1)), 1)


@_jax.jit
def _survey(family: Family, params: PyTree) -> tuple[Prepared | None, Array]:
    return shared_preparation(family, params), jnp.int32(room(family, params))


_compile_chunk = _jax.ahead_of_time(solve_chunk)


@_jax.jit
def _in_one_program(
    family: Family,
    params: PyTree,
    size: Array,
    held: int | None,
    mesh: Mesh | None,
    progress: bool,
) -> Solution:
    padded, devices = len(jax.tree.leaves(params)[0]), 1 if mesh is None else mesh.size
    per_device = -(-padded // devices)
    turns = -(-per_device // (held or min(room(family, params), _MAX_CHUNK)))
    chunks = _dealt(devices * turns, -(-per_device // turns))
    family = family._replace(prepared=shared_preparation(family, params))
    arrays, skeleton = _jax.split_arrays(family)

    def on_device(members: PyTree, arrays: list[PyTree], size: Array) -> Solution:
        def solve(chunk: tuple[PyTree, Array]) -> Solution:
            solutions = solve_chunk(_jax.join_arrays(arrays, skeleton), *chunk)
            if progress:
                _progress.add("sweep", jnp.sum(chunk[1]), size)
            return solutions

        return jax.lax.map(solve, members)

    run = on_device if mesh is None else _spread(on_device, mesh)
    members = _take(params, np.minimum(chunks, padded - 1)), size > chunks
    places = np.divmod(np.argsort(chunks.ravel())[:padded], chunks.shape[1])
    return _take(run(members, arrays, size), places)


def _spread(on_device: Callable[..., Solution], given: Mesh) -> Callable[..., Solution]:
    """`on_device` on every device, with its share of the first argument and all of two more."""
    current = jax.sharding.get_abstract_mesh()
    if not current.empty and current.size != given.size:
        raise ValueError(
            f"`mesh` has {given.size} devices, but the mesh that has been set, or on which "
            f"`params` or `args` lie, has {current.size}. Pass that mesh, or none."
        )
    mesh = Mesh(given.devices.ravel(), "members") if current.empty else current
    split, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    specs = {"in_specs": (split, whole, whole), "out_specs": split}
    return jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)


def _dealt(count: int, size: int) -> Int[np.ndarray, "count size"]:
    """The members of `count` chunks of one `size`.

    Neighbours tend to be equally hard. So a few stay together, to finish together, and these runs
    are dealt out in turn, so that all chunks take about as long.
    """
    run = math.gcd(max(size // 4, 1), size, _NEIGHBOURS)
    members = np.arange(count * size, dtype=np.int32).reshape(-1, count, run)
    return members.swapaxes(0, 1).reshape(count, size)


def _take(tree: PyTree, indices: PyTree) -> PyTree:
    return jax.tree.map(lambda v: v[indices], tree)


_take_on_device = _jax.jit(_take)


def _checked_params(params: PyTree) -> tuple[PyTree, int]:
    params = jax.tree.map(
        lambda v: _inputs.numeric("params", v), params, is_leaf=_inputs.is_number_list
    )
    shapes = [leaf.shape for leaf in jax.tree.leaves(params)]
    if not shapes or () in shapes or len({shape[0] for shape in shapes}) > 1 or shapes[0][0] == 0:
        raise ValueError(
            f"`params` must be arrays with one non-empty leading axis, but has shapes {shapes}."
        )
    return params, shapes[0][0]


def _similar_size(size: int) -> int:
    return _jax.round_up(max(size, _MIN_CHUNK), 1 if size <= _MAX_CHUNK else 3)


def _pad(leaf: PyTree, size: int) -> PyTree:
    if size == len(leaf):
        return leaf
    take = _take if isinstance(leaf, np.ndarray) else _take_on_device
    return take(leaf, np.minimum(np.arange(size), len(leaf) - 1))


def _is_key(leaf: PyTree) -> bool:
    """Whether it holds random keys, which NumPy has no dtype for."""
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


@_jax.jit
def _first(solutions: Solution, size: int) -> Solution:
    return _take(solutions, slice(size))
