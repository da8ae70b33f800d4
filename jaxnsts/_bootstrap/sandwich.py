"""The sampling law of a fit: its curvature, and block sums that estimate the scores' variance."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnsts._base.arguments import check_choice
from jaxnsts._base.arrays import Length
from jaxnsts._base.small_matrices import inverse
from jaxnsts._bootstrap.blocks import block_sums
from jaxnsts._solvers.estimation import Estimate
from jaxnsts._solvers.losses import Quantile
from jaxnsts._solvers.whitening import Whitened

VARIANTS = ("robust", "paper")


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
    ``own_leverage``, every row is given the average one.
    """
    check_choice("variant", variant, VARIANTS)
    z, psi = data.z, fit.scores
    curvature = data.scale * (z.T * weights[None]) @ z / length
    if variant == "paper":
        return Sandwich(curvature, block_sums(psi[:, None] * z, window, length, "forward"))
    leverage = jnp.sum(z * z, axis=1) / length
    if not isinstance(fit.loss, Quantile):
        psi /= jnp.maximum(1 - (leverage if own_leverage else z.shape[1] / length), 0.05)
    # A row with a dummy to itself is fitted exactly, so its noise is taken from the other rows.
    typical = jnp.sqrt(fit.residuals @ fit.residuals / length)
    psi = jnp.where(leverage > 0.999, weights * typical, psi)
    blocks = block_sums(psi[:, None] * z, window, length, "centered")
    return Sandwich(curvature, blocks / jnp.sqrt(1 - window.astype(z.dtype) / length))


def degrees_of_freedom(influence: Any, window: Any, length: Any) -> Any:
    """Satterthwaite's degrees of freedom for the variance along each column of ``influence``.

    Normal block sums give 1.5 n / window. Heavy tails or a changing variance give fewer, in
    proportion to the kurtosis. Takes NumPy or JAX arrays.
    """
    xp = influence.__array_namespace__()
    variance = xp.sum(influence**2, axis=0, keepdims=True)
    kurtosis = length * xp.sum((influence**2 / xp.where(variance > 0, variance, 1)) ** 2, axis=0)
    return xp.maximum(1.5 * length / (window * xp.maximum((kurtosis - 1) / 2, 1)), 2)
