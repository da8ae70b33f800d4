"""What the two stability tests share: their options, their result and the last steps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnsts._base.arguments import check_choice, check_integer
from jaxnsts._base.status import Status, blank, fails, first_failure
from jaxnsts._bootstrap.driver import bootstrap_pvalue, reaches
from jaxnsts._solvers.whitening import Whitened

NORMS = {"standardized": "centered", "euclidean": "forward"}
"""Each norm with its layout of blocks: ours, and the papers'."""
PREPARE_OPTIONS = ("norm", "terms", "window_rule", "bandwidth_rule")
"""The static arguments of both tests' ``prepare``."""
TEST_OPTIONS = (*PREPARE_OPTIONS, "replicates", "multipliers", "time_blocked", "devices")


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


def tested_columns(norm: str, terms: tuple[int, ...] | None, p: int) -> list[int] | None:
    """The checked positions of the tested coefficients, or ``None`` for all."""
    check_choice("norm", norm, NORMS)
    if terms is None:
        return None
    columns = sorted({check_integer("each of terms", term, 0, p - 1) for term in terms})
    check_integer("the number of terms", len(columns), 1)
    return None if len(columns) == p else columns


def standardized_contrast(data: Whitened, columns: list[int]) -> Array:
    """An orthonormal basis (p, q) for what the tested regressors add to the others."""
    return jnp.linalg.qr(data.basis[jnp.array(columns)].T)[0]


def check_variation(psi: Array, tested: Array) -> Array:
    """Scores can vanish where the residuals do not, as for a dummy that marks a single row."""
    largest = jnp.abs(psi[:, None] * tested).max()
    floor = jnp.finfo(psi.dtype).eps ** 0.5 * jnp.abs(psi).max()
    return fails(~(largest > floor), Status.NO_VARIATION)


def finish(prepared: Prepared, draws: Array) -> StabilityTest:
    """Compare the process with the draws."""
    process = jnp.where(prepared.searched, prepared.process, 0)
    statistic = process.max()
    status = first_failure(prepared.status, fails(jnp.isnan(draws).any(), Status.NOT_CONVERGED))
    result = StabilityTest(
        statistic=statistic,
        pvalue=bootstrap_pvalue(statistic, draws),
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
