"""Run an experiment many times, vmapped, and summarise it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxnsts._base.arguments import check_integer
from jaxnsts._base.tracing import pipeline
from jaxnsts._bootstrap.sharding import Devices, map_tasks, resolve_devices
from jaxnsts._stored import stored

T = TypeVar("T")


@stored
class Rate(NamedTuple):
    """A simulated probability, its Monte Carlo standard error, and the runs that gave NaN."""

    rate: Array
    error: Array
    failures: Array


def monte_carlo(
    key: Array,
    experiment: Callable[..., T],
    replications: int,
    *args: Any,
    batch: int = 16,
    devices: Devices = None,
) -> T:
    """Stack ``experiment(fold_in(key, run), *args)`` over ``replications`` runs.

    ``batch`` runs are vmapped at a time, which bounds memory, and ``devices`` share the runs.
    Neither changes the result, unless the key is an ``rbg`` one, whose bits JAX lets ``vmap``
    change. ``args`` are traced: new values reuse the compiled code.

    Examples
    --------
    >>> import jax
    >>> from jaxnsts import core, simulate
    >>> def experiment(key, ar):
    ...     data, draws = jax.random.split(key)
    ...     y = simulate.locally_stationary(data, 200, ar=ar)
    ...     return core.gradient_test(draws, y, jax.numpy.ones(200), replicates=199).pvalue
    >>> pvalues = simulate.monte_carlo(jax.random.key(0), experiment, 400, 0.5)
    >>> bool(simulate.rejection_rate(pvalues, 0.05).rate < 0.1)
    True
    """
    replications = check_integer("replications", replications, 1)
    batch = check_integer("batch", batch, 1)
    return _run(key, args, experiment, replications, batch, resolve_devices(devices))


@jax.jit(static_argnums=(2, 3, 4, 5))
def _run(
    key: Array, args: Any, experiment: Callable[..., T], count: int, batch: int, devices: Devices
) -> T:
    def run(shared: tuple[Array, Any], number: Array) -> T:
        return experiment(jax.random.fold_in(shared[0], number), *shared[1])

    numbers = jnp.arange(count, dtype=jnp.int32)
    return map_tasks(run, (key, args), numbers, batch=batch, devices=devices)


@pipeline
def rejection_rate(pvalues: ArrayLike, alpha: ArrayLike = 0.05) -> Rate:
    """The share of ``pvalues`` at or below ``alpha``, along the first axis.

    Runs that gave NaN are left out of the rate and counted in ``failures``.
    """
    values = jnp.asarray(pvalues)
    failures = jnp.isnan(values).sum(axis=0)
    runs = len(values) - failures
    # A p-value of exactly alpha, such as 10/200, must count whichever way it was rounded.
    rate = (values <= jnp.asarray(alpha) * (1 + 1e-6)).sum(axis=0) / runs
    return Rate(rate, jnp.sqrt(rate * (1 - rate) / runs), failures)
