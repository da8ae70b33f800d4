"""What the stability tests share: their options, their result, and the first and last steps."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxnsts._base.arguments import check_integer
from jaxnsts._base.arrays import Length, largest, real_rows
from jaxnsts._base.small_matrices import rotation
from jaxnsts._base.status import Status, blank, fails, first_failure
from jaxnsts._bootstrap.driver import bootstrap_pvalue, reaches
from jaxnsts._bootstrap.echo import find_echo
from jaxnsts._bootstrap.tuning import RULE_NAMES, Tuned, Tuning
from jaxnsts._solvers.estimation import Estimate, estimate
from jaxnsts._solvers.losses import Loss
from jaxnsts._solvers.rows import plain_rows
from jaxnsts._solvers.whitening import Whitened, whiten
from jaxnsts._stored import stored

Terms = tuple[int, ...] | None


@dataclasses.dataclass(frozen=True)
class Moving:
    """``terms`` that are the only ones to change, and so are tested as they stand.

    Otherwise the test is of what they add to the other regressors.
    """

    columns: tuple[int, ...]

    def __iter__(self) -> Iterator[int]:
        return iter(self.columns)


class Norm(NamedTuple):
    """How a change is measured, and the layout of the blocks that goes with it."""

    name: str
    layout: str
    in_units: bool
    """Whether it keeps the data's units, as the papers do."""


STANDARDIZED, EUCLIDEAN = (
    Norm("standardized", "centered", False),
    Norm("euclidean", "forward", True),
)
NORMS = {norm.name: norm for norm in (STANDARDIZED, EUCLIDEAN)}
TEST_OPTIONS = (
    *RULE_NAMES,
    "norm",
    "terms",
    "replicates",
    "multipliers",
    "walk",
    "time_blocked",
    "devices",
)


@stored
class StabilityTest(NamedTuple):
    """A test of constant coefficients.

    ``process[i]`` is the evidence of a break after observation i + 1, and zero where none was
    looked for. ``break_index`` is the number of observations before its peak.
    """

    statistic: Array
    pvalue: Array
    window: Array
    draws: Array
    process: Array
    break_index: Array
    params: Array
    bandwidth: Array
    status: Array


class Prepared(NamedTuple):
    """Everything but the draws. ``shifts`` is the coefficient test's path for each term."""

    process: Array
    searched: Array
    window: Array
    bandwidth: Array
    params: Array
    status: Array
    setup: Any
    shifts: Array | None = None
    allowances: Array | None = None
    """What the draws were multiplied by, for a spike and for lags."""


class Regression(NamedTuple):
    """A fitted and tuned regression, from which every test of its stability starts."""

    x: Array
    n: Length
    length: Array | None
    """The same as ``n``, or ``None`` if no row is padding."""
    data: Whitened
    fit: Estimate
    tuned: Tuned
    columns: Array | None
    """The positions of the tested coefficients; ``None``, like ``contrast``, if all are."""
    contrast: Array | None
    """An orthonormal basis (p, q) for what the tested regressors add to the others."""
    tested: Array
    """The whitened regressors in that basis."""

    def echo_factor(self, weight: float) -> Array:
        """What draws are multiplied by, where shocks come back through the regressors."""
        echo = find_echo(self.data.residuals, self.data.z, self.n)
        return echo.factor(weight) * (1 + 0.6 * echo.beyond(self.tuned.window, self.data.residuals))


def fit_regression(
    y: ArrayLike, x: ArrayLike, loss: Loss, tuning: Tuning, terms: Terms, length: Array | None
) -> Regression:
    """Whiten, fit, and choose the window and the bandwidth."""
    y, x, loss, _ = plain_rows(y, x, loss, length)
    length = None if length is None else jnp.asarray(length, jnp.int32)
    moving = isinstance(terms, Moving)
    n, terms = len(y) if length is None else length, tested_terms(terms, x.shape[1])
    columns = None if terms is None else jnp.array(terms)
    data = whiten(y, x, n)
    fit = estimate(data, loss, n)
    contrast = None
    if columns is not None:
        own = jnp.where(real_rows(len(y), n)[:, None], x[:, columns], 0)
        contrast = rotation(data.z.T @ own if moving else data.basis[columns].T)[:, : len(columns)]
    tested = data.z if contrast is None else data.z @ contrast
    tuned = tuning.choose(fit, data.z, n, tested, moving)
    return Regression(x, n, length, data, fit, tuned, columns, contrast, tested)


def tested_terms(terms: Terms, p: int) -> Terms:
    """The positions, checked and in order; ``None`` if they are all of them."""
    if terms is None:
        return None
    columns = sorted({check_integer("each of terms", term, 0, p - 1) for term in terms})
    check_integer("the number of terms", len(columns), 1)
    return None if len(columns) == p else tuple(columns)


def check_variation(psi: Array, tested: Array) -> Array:
    """Scores can vanish where the residuals do not, as for a dummy that marks a single row."""
    size = jnp.abs(psi[:, None] * tested).max()
    floor = jnp.finfo(psi.dtype).eps ** 0.5 * jnp.abs(psi).max()
    return fails(~(size > floor), Status.NO_VARIATION)


def finish(prepared: Prepared, draws: Array) -> StabilityTest:
    """Compare the process with the draws."""
    process = jnp.where(prepared.searched, prepared.process, 0)
    status = first_failure(prepared.status, fails(jnp.isnan(draws).any(), Status.NOT_CONVERGED))
    result = StabilityTest(
        statistic=largest(process),
        pvalue=bootstrap_pvalue(process.max(), draws),
        window=prepared.window,
        draws=draws,
        process=process,
        break_index=peak(process, prepared.searched),
        params=prepared.params,
        bandwidth=prepared.bandwidth,
        status=status,
    )
    return blank(result, status)


def peak(process: Any, searched: Any) -> Any:
    """The number of rows up to the process's first peak; rounding does not break ties."""
    xp = process.__array_namespace__()
    near = reaches(process, process.max())
    return xp.argmax(searched & near).astype(xp.int32) + 1
