"""The one place that imports jaxopt. Import this module lazily: jaxopt is slow to load."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp

from jaxnsts._base.tracing import varying

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
    from jaxopt import BoxCDQP, BoxOSQP
    from jaxopt.base import IterativeSolver, OptStep

__all__ = ["BoxCDQP", "IterativeSolver", "OptStep", "ShardedOSQP"]


class ShardedOSQP(BoxOSQP):
    """``BoxOSQP``, with its first state typed so that it works under a caller's shard_map."""

    def init_state(self, *args: Any) -> Any:
        state = super().init_state(*args)
        dtype = state.dual_residuals.dtype
        # Python floats would become float64 there, whatever the data's precision.
        return varying(
            jax.tree.map(lambda v: jnp.asarray(v, dtype) if isinstance(v, float) else v, state)
        )
