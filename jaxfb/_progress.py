"""Progress bars, driven from inside a compiled program."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxfb._types import AnyArray, Untyped

# One bar per label, so that the program does not depend on the bar and is compiled once.
_bars: dict[str, Untyped] = {}


def report(label: str, done: ArrayLike, total: ArrayLike, **details: ArrayLike) -> None:
    """Moves the bar `label` to `done`, and closes it on reaching `total`."""
    jax.debug.callback(functools.partial(_show, label, False), done, total, details)


def add(label: str, more: ArrayLike, total: ArrayLike) -> None:
    """As `report`, for pieces of work that finish in any order."""
    jax.debug.callback(functools.partial(_show, label, True), more, total, {})


def _show(
    label: str, relative: bool, done: AnyArray, total: AnyArray, details: dict[str, AnyArray]
) -> None:
    if relative and done == 0:
        return
    if label not in _bars:
        # Importing it looks for a notebook, which most programs never need.
        from tqdm.auto import tqdm

        _bars[label] = tqdm(total=int(total), desc=label)
    bar = _bars[label]
    bar.set_postfix({name: value.item() for name, value in details.items()}, refresh=False)
    bar.update(int(done) if relative else max(int(done) - bar.n, 0))
    if bar.n >= total:
        _bars.pop(label).close()


def report_digits(name: str, residual: Array, tol: Array, is_running: Array, steps: Array) -> None:
    """The bar is the share of the digits of `tol` that the residual has gained."""
    share = jnp.clip(jnp.nan_to_num(jnp.log(residual) / jnp.log(tol)), 0, 0.99)
    report(name, jnp.where(is_running, 100 * share, 100), 100, steps=steps, residual=residual)
