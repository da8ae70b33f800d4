"""Status codes: how traced code reports trouble without raising."""

import enum
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxnsts._stored import stored

T = TypeVar("T")


@stored
class Status(enum.IntEnum):
    """Why a pipeline gave NaN. ``Status(int(result.status)).message`` says it in words."""

    OK = 0
    NOT_FINITE = 1
    SINGULAR_DESIGN = 2
    EXACT_FIT = 3
    BAD_ARGUMENT = 4
    INFEASIBLE = 5
    NOT_CONVERGED = 6
    NO_CURVATURE = 7
    NO_VARIATION = 8
    CONSTANT_BLOCK = 9
    LOCALLY_SINGULAR = 10
    EXPLOSIVE = 11
    NOT_A_MINIMUM = 12
    SEPARATION = 13

    @property
    def message(self) -> str:
        """The cause and the remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "fine",
    Status.NOT_FINITE: "the data hold NaN or infinite values, or a negative weight; "
    "remove or fill them",
    Status.SINGULAR_DESIGN: "the regressors are collinear; drop one of them",
    Status.EXACT_FIT: "the response is constant or exactly linear in the regressors, "
    "so there is no noise to test against",
    Status.BAD_ARGUMENT: "a window, block, lag, bandwidth or loss parameter is out of range, "
    "or a response that the loss does not allow",
    Status.INFEASIBLE: "the constraints contradict each other; no coefficients satisfy them all",
    Status.NOT_CONVERGED: "the fit did not reach a checked optimum; the loss may be too flat or "
    "too sharp for these data (try a larger Huber threshold or q, or Quantile(0.5))",
    Status.NO_CURVATURE: "too few residuals lie where the loss curves, so its curvature cannot "
    "be estimated; use a larger bandwidth or threshold",
    Status.NO_VARIATION: "the scores do not vary, so there is no noise to test against",
    Status.CONSTANT_BLOCK: "the series is constant over a whole block; use a longer block",
    Status.LOCALLY_SINGULAR: "the regressors are collinear over part of the sample; "
    "drop the term that does not vary there, or use a wider bandwidth or longer segments",
    Status.EXPLOSIVE: "the fitted autoregression is explosive; difference the series, "
    "lower the order or widen the bandwidth",
    Status.NOT_A_MINIMUM: "the parameters are not near a strict minimum of the loss; fit for "
    "longer, or drop those that the loss cannot tell apart",
    Status.SEPARATION: "separation: some terms fit rows of zeros or ones perfectly, so the "
    "estimate is infinite; drop such a term, or merge its rare levels",
}


def fails(condition: ArrayLike, status: Status) -> Array:
    """``status`` where ``condition`` holds, else ``Status.OK``."""
    return jnp.where(condition, jnp.int32(status), jnp.int32(Status.OK))


def first_failure(*statuses: Array) -> Array:
    """The first status that is not OK. List causes before their consequences."""
    result = statuses[-1]
    for status in reversed(statuses[:-1]):
        result = jnp.where(status != 0, status, result)
    return result


def blank(result: T, status: Array) -> T:
    """Replace every floating leaf of ``result`` by NaN unless ``status`` is OK."""

    def leaf(value: Array) -> Array:
        if jnp.issubdtype(jnp.result_type(value), jnp.floating):
            return jnp.where(status == 0, value, jnp.nan)
        return value

    return jax.tree.map(leaf, result)
