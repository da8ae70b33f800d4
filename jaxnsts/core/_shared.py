"""Names from the lower packages that belong to the core's public interface."""

from jaxnsts._base.status import Status
from jaxnsts._solvers.losses import CustomLoss, Expectile, Huber, Loss, Lq, Quantile, Squared

__all__ = ["CustomLoss", "Expectile", "Huber", "Loss", "Lq", "Quantile", "Squared", "Status"]
