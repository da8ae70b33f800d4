"""The quantile regression linear program as a jaxopt solver.

A primal-dual interior point method with Mehrotra's corrector (Portnoy and Koenker, 1997), with
inequality constraints as in Koenker and Ng (2005).
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxnsts._solvers.jaxopt import IterativeSolver, OptStep


class Program(NamedTuple):
    """Minimise the check loss of ``y - params @ x`` subject to ``normals @ params >= bounds``.

    ``x`` is (p, n), so that loops run along the rows. There may be no constraints.
    """

    x: Array
    y: Array
    tau: Array
    normals: Array
    bounds: Array


class Iterate(NamedTuple):
    """Three pairs of positive variables, whose products vanish at the optimum."""

    iter_num: Array
    error: Array
    rank: Array  # the rank score, in (0, 1); pairs with ``below``
    room: Array  # 1 - rank, kept apart for its precision; pairs with ``above``
    below: Array  # the residual is above - below
    above: Array
    weight: Array  # the constraints' multipliers; pair with ``slack``
    slack: Array


@dataclasses.dataclass(eq=False)
class QuantileSolver(IterativeSolver):
    """Stops when the duality gap is ``tol`` times the sum of absolute residuals."""

    tol: float
    maxiter: int = 60
    jit: bool = False

    def init_state(self, init_params: Array, program: Program) -> Iterate:
        """A start well inside the positive orthant."""
        residuals = program.y - init_params @ program.x
        # The mean root is little moved by a few huge rows.
        margin = jnp.mean(jnp.sqrt(jnp.abs(residuals))) ** 2
        margin = jnp.where(margin > 0, margin, 1)
        slack = jnp.maximum(program.normals @ init_params - program.bounds, 0) + margin
        return Iterate(
            iter_num=jnp.int32(0),
            error=jnp.asarray(jnp.inf, residuals.dtype),
            rank=jnp.full_like(residuals, 1 - program.tau),
            room=jnp.full_like(residuals, program.tau),
            below=jnp.maximum(-residuals, 0) + margin,
            above=jnp.maximum(residuals, 0) + margin,
            weight=len(residuals) ** 0.5 * margin / slack,
            slack=slack,
        )

    def update(self, params: Array, state: Iterate, program: Program) -> OptStep:
        """One predictor step and one corrector step, on one factorisation."""
        x, _, tau, normals, bounds = program
        _, _, rank, room, below, above, weight, slack = state
        low, high = below / rank, above / room
        spread = 1 / (low + high)
        matrix = (x * spread[None]) @ x.T
        # An equality leaves no interior. A proximal term keeps its weight from swamping the data's.
        eps = jnp.finfo(x.dtype).eps
        gap, pairs = _gap(state), 2 * len(rank) + len(weight)
        cushion = slack + eps**0.3 * gap / pairs * weight
        matrix += (normals.T * (weight / cushion)[None]) @ normals
        # Where the optimum is a whole face, the matrix tends to a singular one.
        ridge = 2 * eps * jnp.trace(matrix)
        factor = jnp.linalg.cholesky(matrix + ridge * jnp.eye(len(params), dtype=x.dtype))
        offset = normals @ params - bounds - slack

        def direction(for_rank: Array, for_room: Array, for_weight: Array) -> tuple[Array, ...]:
            pull = for_rank - for_room + above - below
            target = x @ (spread * pull + rank - (1 - tau))
            push = (slack * (for_weight - weight) - weight * offset) / cushion
            d_params = cho_solve((factor, True), target + (weight + push) @ normals)
            d_rank = spread * (pull - d_params @ x)
            d_weight = push - weight * (normals @ d_params) / cushion
            d_slack = slack * (for_weight - weight - d_weight) / weight
            d_below, d_above = for_rank - below - low * d_rank, for_room - above + high * d_rank
            shrink = jnp.maximum(-d_rank / rank, d_rank / room).max()
            dual = _step_length(shrink, -d_weight / weight)
            shrink = jnp.maximum(-d_below / below, -d_above / above).max()
            primal = _step_length(shrink, -d_slack / slack)
            return d_params, d_rank, d_below, d_above, d_weight, d_slack, primal, dual

        def advance(step: tuple[Array, ...]) -> Iterate:
            _, d_rank, d_below, d_above, d_weight, d_slack, primal, dual = step
            return state._replace(
                rank=rank + dual * d_rank,
                room=room - dual * d_rank,
                below=below + primal * d_below,
                above=above + primal * d_above,
                weight=weight + dual * d_weight,
                slack=slack + primal * d_slack,
            )

        zero = jnp.zeros((), x.dtype)
        trial = direction(zero, zero, zero)
        mu = (_gap(advance(trial)) / gap) ** 3 * gap / pairs
        _, d_rank, d_below, d_above, d_weight, d_slack, _, _ = trial
        step = direction(
            (mu - d_rank * d_below) / rank,
            (mu + d_rank * d_above) / room,
            (mu - d_weight * d_slack) / slack,
        )
        new = advance(step)
        primal = step[-2]
        error = _gap(new) / jnp.sum(new.above + new.below)
        return OptStep(
            params + primal * step[0], new._replace(iter_num=state.iter_num + 1, error=error)
        )

    def run(self, init_params: Array, program: Program) -> OptStep:
        """As jaxopt's, without its unrolled first step, which doubles the compile time."""
        return lax.while_loop(
            lambda step: (step.state.error > self.tol) & (step.state.iter_num < self.maxiter),
            lambda step: self.update(step.params, step.state, program),
            OptStep(init_params, self.init_state(init_params, program)),
        )


def _gap(state: Iterate) -> Array:
    rows = jnp.sum(state.rank * state.below + state.room * state.above)
    return rows + state.weight @ state.slack


def _step_length(fastest: Array, others: Array) -> Array:
    """The longest step, at most 1, that keeps variables shrinking at these rates positive."""
    return 1 / jnp.maximum(jnp.maximum(fastest, others.max(initial=0)) / 0.9995, 1)
