"""Names from the lower packages that belong to the core's public interface."""

from jaxnsts._base.status import Status
from jaxnsts._solvers.losses import (
    Binomial,
    CustomLoss,
    Expectile,
    Huber,
    Loss,
    Lq,
    Poisson,
    Quantile,
    Squared,
)

__all__ = [
    "Binomial",
    "CustomLoss",
    "Expectile",
    "Huber",
    "Loss",
    "Lq",
    "Poisson",
    "Quantile",
    "Squared",
    "Status",
]
