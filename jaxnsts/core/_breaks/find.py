"""The whole search for breaks, with fixed shapes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxnsts._base.arguments import check_integer
from jaxnsts._base.arrays import real_rows
from jaxnsts._base.status import Status, blank, fails, first_failure
from jaxnsts._base.tracing import pipeline
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._solvers.losses import SQUARED, Family, Loss
from jaxnsts._solvers.rows import plain_rows, response
from jaxnsts._solvers.whitening import regression_arrays
from jaxnsts._stored import stored
from jaxnsts.core._breaks.glance import deserves_glance, glance
from jaxnsts.core._breaks.steps import Counts, count_steps, find_steps, most_breaks
from jaxnsts.core._inference.linear import linearise
from jaxnsts.core._stability.combined import StepEvidence, combined_test, step_evidence, with_drift
from jaxnsts.core._stability.shared import Moving, tested_terms


@stored
class Breaks(NamedTuple):
    """``indices[:count]`` are the observations before each break; the rest equal the length.

    ``pvalue`` is that of the default stability test.
    """

    count: Array  # type: ignore[assignment]
    indices: Array
    pvalue: Array
    status: Array


@jax.jit(
    static_argnames=("max_breaks", "dependent", "terms", "replicates", "time_blocked", "devices")
)
@pipeline
def find_breaks(
    key: Array,
    y: ArrayLike,
    x: ArrayLike,
    loss: Loss = SQUARED,
    *,
    max_breaks: int = 20,
    alpha: ArrayLike = 0.05,
    dependent: bool = True,
    terms: tuple[int, ...] | None = None,
    replicates: int = 1999,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    length: Array | None = None,
    time_blocked: bool | None = None,
    devices: Devices = None,
) -> Breaks:
    """Count and date the breaks in a regression, while its noise is free to change.

    The answers come from a discrete search, so their derivatives are zero.

    Parameters
    ----------
    y, x
        The response (n,) and the design (n, p), used as given.
    alpha
        The chance, at each step, of adding a break that is not there; may be traced.
    dependent
        ``False`` vouches that the noise has no serial dependence.
    terms
        Positions of the only coefficients that may change; by default all.
    weights, offset
        As in ``fit``.
    length
        How many leading rows are real; the others are padding and are ignored.

    Examples
    --------
    >>> import jax, jax.numpy as jnp
    >>> from jaxnsts import core
    >>> y = jax.random.normal(jax.random.key(1), (120,)).at[70:80].add(9)
    >>> found = core.find_breaks(jax.random.key(0), y, jnp.ones(120), max_breaks=4)
    >>> int(found.count), found.indices.tolist()
    (2, [70, 80, 120, 120])
    """
    given, x, loss = jax.lax.stop_gradient((response(y, weights, offset), jnp.asarray(x), loss))
    y, plain, *_ = plain_rows(given, x, loss, length)
    n, limit = len(y) if length is None else length, check_integer("max_breaks", max_breaks, 1)
    seen, x = regression_arrays(getattr(given, "y", given), x)
    ties = jnp.mean(jnp.diff(seen) == 0, dtype=y.dtype, where=real_rows(len(y) - 1, n - 1))
    counts = Counts(isinstance(loss, Family), ties)
    if counts.given:
        y, scales, _ = linearise(given, x, loss, n)
        plain = scales[:, None] * x
    most, level = max(most_breaks(len(y)), limit), jnp.asarray(alpha, y.dtype)
    terms = tested_terms(terms, plain.shape[1])
    steps = find_steps(
        y, plain, n, most=most, dependent=dependent, every=True, terms=terms, counts=counts
    )
    evidence = step_evidence(steps, loss, None)
    evidence = with_drift(evidence, steps) if terms is None else evidence
    if deserves_glance(len(y), dependent, terms, counts):
        calm, share = glance(y, plain, n)
        blind = StepEvidence.none(share, len(y))
        evidence = jax.tree.map(lambda a, b: jnp.where(calm, a.astype(b.dtype), b), blind, evidence)
    options = {"window": None if dependent else 1, "length": length, "devices": devices}
    test = combined_test(
        key,
        given,
        x,
        loss,
        evidence,
        replicates=replicates,
        terms=terms and Moving(terms),
        **options,
    )

    allowed = steps.fitted & (jnp.arange(most + 1) <= jnp.minimum(count_steps(steps, level), limit))
    count = jnp.where(allowed, jnp.arange(most + 1, dtype=jnp.int32), 0).max()
    # A lone break that only the gradient test sees has the date that it gave.
    lone = (count == 1) & ~evidence.reaches(level)
    indices = steps.edges[count, 1 : limit + 1]
    indices = indices.at[0].set(jnp.where(lone, test.break_index, indices[0]))
    status = first_failure(test.status, fails(~((level > 0) & (level < 1)), Status.BAD_ARGUMENT))
    found = (test.pvalue <= level) & (status == 0)
    indices = jnp.where(found, indices, jnp.asarray(n, jnp.int32))
    return blank(Breaks(jnp.where(found, count, 0), indices, test.pvalue, status), status)
