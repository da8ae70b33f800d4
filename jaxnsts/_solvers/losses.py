"""Convex losses. Each is a pytree, so its parameters can be traced, swept and differentiated."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnsts._base.arguments import check_between
from jaxnsts._base.errors import InputError
from jaxnsts._stored import stored


@stored
class Loss:
    """A convex function rho of the residual. To bring your own, use ``CustomLoss``."""

    _ranges: ClassVar[dict[str, tuple[float, float]]] = {}
    """The traced parameters, with the open interval of each."""
    _closed: ClassVar[bool] = False
    _exact_curvature: ClassVar[bool] = False
    """Whether ``curvature`` needs no bandwidth."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(stored(cls), cls._flatten, cls._unflatten)

    def __post_init__(self) -> None:
        for name, (low, high) in self._ranges.items():
            value = getattr(self, name)
            if isinstance(value, jax.Array) or (value is None and name == "scale"):
                continue
            label = f"{type(self).__name__}'s {name}"
            items = value if isinstance(value, list | tuple | np.ndarray) else [value]
            for item in np.ravel(items).tolist():
                check_between(label, item, low, high, closed=self._closed)
            if isinstance(value, list | tuple):
                object.__setattr__(self, name, np.asarray(value, float))

    def _flatten(self) -> tuple[list[Any], tuple[tuple[str, Any], ...]]:
        static = tuple(item for item in vars(self).items() if item[0] not in self._ranges)
        return [getattr(self, name) for name in self._ranges], static

    @classmethod
    def _unflatten(cls, static: tuple[tuple[str, Any], ...], leaves: Any) -> Self:
        # JAX passes placeholders here, so the constructor's checks are skipped.
        loss = object.__new__(cls)
        vars(loss).update(static, **dict(zip(cls._ranges, leaves, strict=True)))
        return loss

    def _in_range(self) -> Array:
        valid = jnp.asarray(True)
        for name, (low, high) in self._ranges.items():
            if (value := getattr(self, name)) is not None:
                valid &= (value > low) & ((value <= high) if self._closed else (value < high))
        return valid

    def __repr__(self) -> str:
        values = {name: getattr(self, name) for name in self._ranges}
        shown = [
            f"{name}={value}" if name == "scale" else f"{value}"
            for name, value in values.items()
            if value is not None
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def value(self, residuals: Array) -> Array:
        """rho, elementwise."""
        raise TypeError("Loss is abstract; use CustomLoss(function) for a loss of your own")

    def score(self, residuals: Array) -> Array:
        """The derivative psi of rho, elementwise."""
        return _slope(self.value, residuals)

    def curvature(self, residuals: Array, bandwidth: Array) -> Array:
        """The slope of psi, smoothed over ``bandwidth``: Wu and Zhou (2018), equation (23)."""
        rise = self.score(residuals + bandwidth) - self.score(residuals - bandwidth)
        return rise / (2 * bandwidth)

    def _second_derivative(self, residuals: Array) -> Array:
        return _slope(self.score, residuals)

    def _secants(self, residuals: Array) -> Array:
        """The weights of reweighted least squares."""
        return jnp.abs(self.score(residuals) / jnp.where(residuals == 0, 1, residuals))

    def _failure(self, z: Array, residuals: Array) -> Array:
        """A status of the loss's own, for a fit on the orthonormal regressors ``z``."""
        return jnp.int32(0)


def _slope(function: Callable[[Array], Array], at: Array) -> Array:
    return jax.jvp(function, (at,), (jnp.ones_like(at),))[1]


@dataclasses.dataclass(frozen=True, repr=False)
class Squared(Loss):
    """Least squares: rho(e) = e^2 / 2."""

    _exact_curvature: ClassVar = True

    def value(self, residuals: Array) -> Array:
        return residuals**2 / 2

    def score(self, residuals: Array) -> Array:
        return residuals

    def curvature(self, residuals: Array, bandwidth: Array) -> Array:
        return jnp.ones_like(residuals)


@dataclasses.dataclass(frozen=True, repr=False)
class Quantile(Loss):
    """Quantile regression at level ``tau`` in (0, 1): rho(e) = e (tau - 1{e <= 0})."""

    tau: Any = 0.5
    _ranges: ClassVar = {"tau": (0, 1)}

    def value(self, residuals: Array) -> Array:
        return residuals * self.score(residuals)

    def score(self, residuals: Array) -> Array:
        return self.tau - (residuals <= 0).astype(residuals.dtype)

    def curvature(self, residuals: Array, bandwidth: Array) -> Array:
        """A normal kernel at zero: Wu and Zhou (2018), equation (24)."""
        return jnp.exp(-0.5 * (residuals / bandwidth) ** 2) / (math.sqrt(2 * math.pi) * bandwidth)


@dataclasses.dataclass(frozen=True, repr=False)
class Expectile(Loss):
    """Expectile regression at ``level`` in (0, 1): rho(e) = |level - 1{e <= 0}| e^2."""

    level: Any = 0.5
    _ranges: ClassVar = {"level": (0, 1)}

    def value(self, residuals: Array) -> Array:
        return jnp.where(residuals <= 0, 1 - self.level, self.level) * residuals**2


@dataclasses.dataclass(frozen=True, repr=False)
class Huber(Loss):
    """Huber's loss: squared within ``threshold * scale`` of zero, linear beyond.

    By default ``scale`` is the median absolute residual of the median regression, over 0.6745,
    so the threshold is in robust standard deviations. ``scale=1`` puts it in the data's units.
    """

    threshold: Any = 1.345
    scale: Any = None
    _ranges: ClassVar = {"threshold": (0, math.inf), "scale": (0, math.inf)}

    def value(self, residuals: Array) -> Array:
        inner = self.score(residuals)
        return inner * (residuals - inner / 2)

    def score(self, residuals: Array) -> Array:
        limit = self.threshold * (1 if self.scale is None else self.scale)
        return jnp.clip(residuals, -limit, limit)


@dataclasses.dataclass(frozen=True, repr=False)
class Lq(Loss):
    """rho(e) = |e|^q / q, for ``q`` in (1, 2]. For q = 1 use ``Quantile(0.5)``."""

    q: Any = 1.5
    _ranges: ClassVar = {"q": (1, 2)}
    _closed: ClassVar = True

    def value(self, residuals: Array) -> Array:
        return residuals * self.score(residuals) / self.q

    def score(self, residuals: Array) -> Array:
        magnitude = jnp.where(residuals == 0, 1, jnp.abs(residuals))
        return jnp.sign(residuals) * magnitude ** (self.q - 1)


@dataclasses.dataclass(frozen=True, repr=False)
class CustomLoss(Loss):
    """A loss of your own: rho(e) = function(e / scale).

    ``function`` is an elementwise JAX function, convex with a continuous derivative; autodiff
    supplies the rest. ``scale`` works as in ``Huber``.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> import jaxnsts as nsts
    >>> pseudo_huber = nsts.CustomLoss(lambda e: jnp.sqrt(1 + e**2))
    >>> nsts.stability_test("flow", nsts.datasets.nile(), loss=pseudo_huber).break_label
    1898
    """

    function: Callable[[Array], Array]
    scale: Any = None
    _ranges: ClassVar = {"scale": (0, math.inf)}

    def value(self, residuals: Array) -> Array:
        return self.function(residuals / (1 if self.scale is None else self.scale))


class RowLoss(Loss):
    """A loss that holds arrays with a value for each row; see ``rows``."""

    def __post_init__(self) -> None:
        pass


class Family(Loss):
    """A quasi-likelihood with its canonical link. Its methods take NumPy or JAX arrays."""

    _most: ClassVar[float]
    _needs: ClassVar[str]

    def value(self, residuals: Array) -> Array:
        raise InputError(
            f"{self!r} is not a function of the residual alone, so it cannot serve here"
        )

    def _mean(self, predictor: Any) -> Any:
        raise NotImplementedError

    def _variance(self, predictor: Any) -> Any:
        raise NotImplementedError

    def _deviance(self, y: Array, predictor: Array) -> Array:
        """Half of each row's."""
        raise NotImplementedError

    def _start(self, y: Array, mean: Array) -> Array:
        """A finite linear predictor near each response."""
        raise NotImplementedError


def _y_log_y(y: Array) -> Array:
    return y * jnp.log(jnp.where(y > 0, y, 1))


@dataclasses.dataclass(frozen=True, repr=False)
class Poisson(Family):
    """Counts or rates, whose mean is exp(x @ params + offset).

    Only that mean is assumed, so overdispersion and dependence need no option.

    Examples
    --------
    >>> import numpy as np, jaxnsts as nsts
    >>> counts = np.random.default_rng(0).poisson(np.repeat([4, 8], 60))
    >>> fit = nsts.fit("y ~ step(60)", {"y": counts}, loss=nsts.Poisson())
    >>> round(float(np.exp(fit.params["step(60)"])))
    2
    """

    _most: ClassVar = math.inf
    _needs: ClassVar = "counts that are not negative"

    def _mean(self, predictor: Any) -> Any:
        return predictor.__array_namespace__().exp(predictor)

    _variance = _mean

    def _deviance(self, y: Array, predictor: Array) -> Array:
        return jnp.exp(predictor) - y + _y_log_y(y) - y * predictor

    def _start(self, y: Array, mean: Array) -> Array:
        return jnp.log((y + mean) / 2)


@dataclasses.dataclass(frozen=True, repr=False)
class Binomial(Family):
    """Outcomes of 0 or 1, or shares, whose log odds are x @ params + offset.

    For successes out of trials, model the share and give the trials as ``weights``.
    """

    _most: ClassVar = 1.0
    _needs: ClassVar = "values from 0 to 1 (shares, with the trials as weights=)"

    def _mean(self, predictor: Any) -> Any:
        xp = predictor.__array_namespace__()
        return xp.exp(-xp.logaddexp(0 * predictor, -predictor))

    def _variance(self, predictor: Any) -> Any:
        return self._mean(predictor) * self._mean(-predictor)

    def _deviance(self, y: Array, predictor: Array) -> Array:
        return jax.nn.softplus(predictor) - y * predictor + _y_log_y(y) + _y_log_y(1 - y)

    def _start(self, y: Array, mean: Array) -> Array:
        return jnp.log(y + mean) - jnp.log(2 - y - mean)


SQUARED = Squared()
