"""A regression's two tuning values: the bootstrap's window and the curvature's bandwidth."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxnsts._base.arrays import Length
from jaxnsts._base.status import first_failure
from jaxnsts._bootstrap.windows import choose_window
from jaxnsts._solvers.bandwidths import curvature_weights
from jaxnsts._solvers.estimation import Estimate
from jaxnsts._solvers.losses import Quantile
from jaxnsts._solvers.rows import Linked
from jaxnsts._stored import stored

RULE_NAMES = ("window_rule", "bandwidth_rule")
"""The static arguments from which a public function builds its ``Tuning``."""


class Tuned(NamedTuple):
    """The values chosen, and each row's curvature at that bandwidth."""

    window: Array
    curvature: Array
    bandwidth: Array
    status: Array


@stored
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tuning:
    """Each value, which may be traced; or its rule, with ``None`` or a vector of candidates."""

    window: ArrayLike | None = None
    bandwidth: ArrayLike | None = None
    window_rule: str = dataclasses.field(default="adaptive", metadata={"static": True})
    bandwidth_rule: str = dataclasses.field(default="silverman", metadata={"static": True})

    def choose(
        self,
        fit: Estimate,
        z: Array,
        length: Length,
        tested: Array | None = None,
        partial: bool = False,
    ) -> Tuned:
        """The values for a fit on the orthonormal regressors ``z``.

        The window suits the partial sums of the scores along ``tested``, or else their total.
        ``partial`` says that the test is for a partial break.
        """
        psi, along = fit.scores, z if tested is None else tested
        if self.window_rule == "adaptive" and isinstance(fit.loss, Quantile):
            # Signs need as long a window as the errors do, but show less of their dependence.
            spread = 2 * (jnp.sum(jnp.sqrt(jnp.abs(fit.residuals))) / length) ** 2
            psi = jnp.tanh(fit.residuals / spread)
            psi -= psi.sum() / length
        scores, intercept, path = psi[:, None] * along, along.sum(0) / length, tested is not None
        masked = isinstance(fit.loss, Linked)
        window, status = choose_window(
            scores,
            length,
            self.window,
            self.window_rule,
            whole_path=path,
            axis=intercept,
            masked=masked,
            partial=partial,
        )
        weights, width, bad = curvature_weights(fit, z, length, self.bandwidth, self.bandwidth_rule)
        return Tuned(window, weights, width, first_failure(status, bad))
