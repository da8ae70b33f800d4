"""The one place that imports jaxopt. Import this module lazily: jaxopt is slow to load."""

import warnings
from typing import Any

from jaxnsts._base.tracing import varying

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
    from jaxopt import BoxCDQP, BoxOSQP
    from jaxopt.base import IterativeSolver, OptStep

__all__ = ["BoxCDQP", "IterativeSolver", "OptStep", "ShardedOSQP"]


class ShardedOSQP(BoxOSQP):
    """``BoxOSQP``, with its first state typed so that it works under a caller's shard_map."""

    def init_state(self, *args: Any) -> Any:
        return varying(super().init_state(*args))
