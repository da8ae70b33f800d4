"""Names from the numerics that belong to the core's public interface."""

from jaxnsts.numerics._losses import CustomLoss, Expectile, Huber, Loss, Lq, Quantile, Squared
from jaxnsts.numerics._status import Status

__all__ = ["CustomLoss", "Expectile", "Huber", "Loss", "Lq", "Quantile", "Squared", "Status"]
