"""The sampling law of a fit: its curvature, and block sums that estimate the scores' variance."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnsts._base import loops
from jaxnsts._base.arguments import check_choice
from jaxnsts._base.arrays import Length, largest, real_rows
from jaxnsts._base.small_matrices import inverse
from jaxnsts._bootstrap.blocks import block_sums
from jaxnsts._bootstrap.cells import cell_edges, cell_sums
from jaxnsts._bootstrap.echo import find_echo
from jaxnsts._solvers.estimation import Estimate
from jaxnsts._solvers.losses import Quantile
from jaxnsts._solvers.rows import Linked
from jaxnsts._solvers.whitening import Whitened

VARIANTS = ("robust", "paper")
_NOTABLE = 0.04
"""A share of the variance; set, like the power below, on the validation's ``TUNING`` noises."""


class Sandwich(NamedTuple):
    """sqrt(n) (gamma - truth) is about ``curvature^-1 @ U``, with U ~ N(0, blocks' blocks)."""

    curvature: Array
    blocks: Array

    def influence(self) -> Array:
        """Rows whose outer products sum to the variance of sqrt(n) gamma."""
        return self.blocks @ inverse(self.curvature)


def sandwich(
    data: Whitened,
    fit: Estimate,
    weights: Array,
    window: Array,
    length: Length,
    variant: str,
    *,
    own_leverage: bool = True,
) -> Sandwich:
    """The papers' estimate, or for ``"robust"`` one corrected for small samples.

    Fitting shrinks each residual by its leverage, and centring shrinks the variance of block sums
    by window / n. The correction undoes both and keeps the partial blocks at the ends. Without
    ``own_leverage``, every row is given the average one. It also allows for lags of the response.
    """
    check_choice("variant", variant, VARIANTS)
    z, psi = data.z, fit.scores
    leverage = jnp.sum(z * z, axis=1) / length
    if isinstance(fit.loss, Linked):
        leverage = _leverage(z, weights)
    elif variant == "robust" and not fit.loss._exact_curvature:
        weights = _discounted(weights, fit, z, leverage)
    curvature = data.scale * (z.T * weights[None]) @ z / length
    if variant == "paper":
        return Sandwich(curvature, block_sums(psi[:, None] * z, window, length, "forward"))
    if not isinstance(fit.loss, Quantile):
        psi /= jnp.maximum(1 - (leverage if own_leverage else z.shape[1] / length), 0.05)
    # A row with a dummy to itself is fitted exactly, so its noise is taken from the other rows.
    typical = jnp.sqrt(fit.residuals @ fit.residuals / length)
    psi = jnp.where(leverage > 0.999, weights * typical, psi)
    blocks = block_sums(psi[:, None] * z, window, length, "centered")
    blocks /= jnp.sqrt(1 - window.astype(z.dtype) / length)
    blocks = blocks @ _local_widening(z, psi, window, length)
    echo = find_echo(data.residuals, z, length, degree=0)
    return Sandwich(curvature, (1 + echo.beyond(window, data.residuals)) * echo.widened(blocks))


def _leverage(z: Array, weights: Array) -> Array:
    return weights * jnp.sum((z @ inverse((z.T * weights[None]) @ z)) * z, axis=1)


def _discounted(weights: Array, fit: Estimate, z: Array, leverage: Array) -> Array:
    """The rows' curvatures, lowered where one holds more than its share of some direction.

    In a tail, or where the noise is large, few residuals lie near zero, and the fit itself has put
    them there. The constants were set on quantiles, expectiles and Huber fits to 100 and 400 rows.
    """
    # Where one row holds a whole direction, the far rows' secants leave something in its place.
    sizes, need = jnp.abs(fit.scores), largest(_leverage(z, weights) - leverage)
    spans = jnp.abs(fit.residuals) + sizes / largest(weights)
    weights = jnp.maximum(weights, 0.07 * need * sizes / jnp.where(spans > 0, spans, 1))
    return weights * jnp.minimum(1 - _leverage(z, weights) + 1.5 * leverage, 1) ** 2


def _local_widening(z: Array, psi: Array, window: Array, length: Length) -> Array:
    """The further correction for terms that live on few rows, such as a step near an end.

    Their scores sum to zero over those rows, so blocks lose window / rows of the variance. In
    general they lose the sum of k(t - s) z_t z_t' z_s z_s' / n^2, for Bartlett's kernel k. It is
    summed over cells, without the rows' own terms, which are the leverage.
    """
    (size, p), m, n = z.shape, window.astype(z.dtype), jnp.asarray(length, z.dtype)
    eye = jnp.eye(p, dtype=z.dtype)
    if p == 1:
        return eye
    squares = jnp.sum(z * z, axis=1)
    edges = cell_edges(squares**2, real_rows(size, length))
    grams, own = cell_sums(lambda z, w: (z.T @ z, (z.T * w[None]) @ z), edges, z, squares)
    kernel = _mean_kernel(jnp.minimum(edges, length).astype(z.dtype), m)
    lost = jnp.einsum("cab,cbe->ae", grams, jnp.tensordot(kernel, grams, 1))
    lost = (lost - jnp.tensordot(jnp.diagonal(kernel), own, 1)) / n**2
    excess = (lost - (m - 1) / n * eye) / (1 - m / n)
    # Stationary regressors give a small excess by chance, which is ignored.
    largest = (jnp.sum((excess @ excess) ** 2) + 1e-12) ** 0.25
    rest = eye - jnp.clip(largest / _NOTABLE - 1, 0, 1) * excess
    # A root would undo the loss for independent noise. Dependent noise loses more.
    return _inverse_power(rest, jnp.clip(0.7 + 0.7 * _memory(psi, squares), 0.5, 1.25))


def _memory(psi: Array, leverage: Array) -> Array:
    """The correlation of neighbouring scores, on the rows that have most leverage."""
    weights = leverage[1:] * leverage[:-1]
    squares = weights @ (psi[1:] ** 2 + psi[:-1] ** 2)
    return 2 * weights @ (psi[1:] * psi[:-1]) / jnp.where(squares > 0, squares, 1)


def _mean_kernel(edges: Array, window: Array) -> Array:
    """Of 1 - |t - s| / window, or zero, over the rows t and s of each two cells."""
    gaps, sizes = jnp.abs(edges[:, None] - edges[None]), jnp.diff(edges)
    # The kernel's second antiderivative is window * gap / 2, and this.
    curved = jnp.maximum(window - gaps, 0) ** 3 / (6 * window)
    sums = window * jnp.diag(sizes) - jnp.diff(jnp.diff(curved, axis=0), axis=1)
    return sums / jnp.maximum(jnp.outer(sizes, sizes), 1)


def _inverse_power(matrix: Array, power: Array) -> Array:
    """About ``matrix`` to the ``-power``, for eigenvalues up to 2, and smooth in both."""
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)

    def step(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        factor = (3 * eye - pair[1] @ pair[0]) / 2
        return pair[0] @ factor, factor @ pair[1]

    def roots(matrix: Array, _: None) -> tuple[Array, Array]:
        """By Newton and Schulz's iteration."""
        return loops.fori_loop(0, 10, step, (matrix, eye))

    eighth = loops.scan(roots, matrix, length=3)[1][-1]
    return jnp.linalg.matrix_power(eye + power * (eighth - eye), 8)


def degrees_of_freedom(influence: Any, window: Any, length: Any) -> Any:
    """Satterthwaite's degrees of freedom for the variance along each column of ``influence``.

    Normal block sums give 1.5 n / window. Heavy tails or a changing variance give fewer, in
    proportion to the kurtosis. Takes NumPy or JAX arrays.
    """
    xp = influence.__array_namespace__()
    variance = xp.sum(influence**2, axis=0, keepdims=True)
    kurtosis = length * xp.sum((influence**2 / xp.where(variance > 0, variance, 1)) ** 2, axis=0)
    return xp.maximum(1.5 * length / (window * xp.maximum((kurtosis - 1) / 2, 1)), 2)
