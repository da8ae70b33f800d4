"""The quantile regression linear program as a jaxopt solver.

A primal-dual interior point method with Mehrotra's corrector (Portnoy and Koenker, 1997), with
inequality constraints as in Koenker and Ng (2005).
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnsts._base.small_matrices import inverse_root
from jaxnsts._base.tracing import varying
from jaxnsts._solvers.jaxopt import IterativeSolver, OptStep
from jaxnsts._solvers.lp.program import Program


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
    """jaxopt's ``run`` stops when the duality gap is ``tol`` times the absolute residuals' sum."""

    tol: float
    maxiter: int = 61
    jit: bool = True
    unroll: bool = False
    implicit_diff: bool = False

    def init_state(self, init_params: Array, program: Program) -> None:
        """None: jaxopt compiles the first update apart from its loop, so that one only starts."""

    def update(self, params: Array, state: Iterate | None, program: Program) -> OptStep:
        """The start, or a step. Either is typed so that jaxopt's loop works under shard_map."""
        return varying(_start(params, program) if state is None else _step(params, state, program))


def _start(params: Array, program: Program) -> OptStep:
    """A point well inside the positive orthant."""
    residuals = program.y - params @ program.x
    # The mean root is little moved by a few huge rows.
    margin = jnp.mean(jnp.sqrt(jnp.abs(residuals))) ** 2
    margin = jnp.where(margin > 0, margin, 1)
    slack = jnp.maximum(program.normals @ params - program.bounds, 0) + margin
    state = Iterate(
        iter_num=jnp.int32(0),
        error=jnp.asarray(jnp.inf, residuals.dtype),
        rank=jnp.full_like(residuals, 1 - program.tau),
        room=jnp.full_like(residuals, program.tau),
        below=jnp.maximum(-residuals, 0) + margin,
        above=jnp.maximum(residuals, 0) + margin,
        weight=len(residuals) ** 0.5 * margin / slack,
        slack=slack,
    )
    return OptStep(params, state)


def _step(params: Array, state: Iterate, program: Program) -> OptStep:
    """One predictor step and one corrector step, on one factorisation."""
    gap, pairs = _gap(state), 2 * len(state.rank) + len(state.weight)
    system, zero = _factorise(params, state, program), jnp.zeros((), program.x.dtype)
    trial = _direction(program, state, system, (zero, zero, zero))
    mu = (_gap(_advance(state, trial)) / gap) ** 3 * gap / pairs
    targets = (
        (mu - trial.rank * trial.below) / state.rank,
        (mu + trial.rank * trial.above) / state.room,
        (mu - trial.weight * trial.slack) / state.slack,
    )
    step = _direction(program, state, system, targets)
    new = _advance(state, step)
    error = _gap(new) / jnp.sum(new.above + new.below)
    new = new._replace(iter_num=state.iter_num + 1, error=error)
    return OptStep(params + step.primal * step.params, new)


class _System(NamedTuple):
    """Newton's equations at an iterate, reduced to the coefficients and factorised."""

    low: Array
    high: Array
    spread: Array
    cushion: Array
    offset: Array
    root: Array


class _Step(NamedTuple):
    """A change in each variable, and how much of it the primal and the dual ones can take."""

    params: Array
    rank: Array
    below: Array
    above: Array
    weight: Array
    slack: Array
    primal: Array
    dual: Array


def _factorise(params: Array, state: Iterate, program: Program) -> _System:
    x, normals, weight = program.x, program.normals, state.weight
    low, high = state.below / state.rank, state.above / state.room
    spread = 1 / (low + high)
    matrix = (x * spread[None]) @ x.T
    # An equality leaves no interior. A proximal term keeps its weight from swamping the data's.
    eps = jnp.finfo(x.dtype).eps
    cushion = state.slack + eps**0.3 * _gap(state) / (2 * len(low) + len(weight)) * weight
    matrix += (normals.T * (weight / cushion)[None]) @ normals
    # Where the optimum is a whole face, the matrix tends to a singular one.
    ridge = 2 * eps * jnp.trace(matrix)
    root = inverse_root(matrix + ridge * jnp.eye(len(params), dtype=x.dtype))
    offset = normals @ params - program.bounds - state.slack
    return _System(low, high, spread, cushion, offset, root)


def _direction(program: Program, state: Iterate, system: _System, targets: tuple) -> _Step:
    """The step that takes ``below``, ``above`` and ``weight`` towards their ``targets``."""
    _, _, rank, room, below, above, weight, slack = state
    pull = targets[0] - targets[1] + above - below
    push = (slack * (targets[2] - weight) - weight * system.offset) / system.cushion
    right = program.x @ (system.spread * pull + rank - (1 - program.tau))
    d_params = (system.root @ (right + (weight + push) @ program.normals)) @ system.root
    d_rank = system.spread * (pull - d_params @ program.x)
    d_weight = push - weight * (program.normals @ d_params) / system.cushion
    d_slack = slack * (targets[2] - weight - d_weight) / weight
    d_below = targets[0] - below - system.low * d_rank
    d_above = targets[1] - above + system.high * d_rank
    dual = _step_length(jnp.maximum(-d_rank / rank, d_rank / room).max(), -d_weight / weight)
    primal = _step_length(jnp.maximum(-d_below / below, -d_above / above).max(), -d_slack / slack)
    return _Step(d_params, d_rank, d_below, d_above, d_weight, d_slack, primal, dual)


def _advance(state: Iterate, step: _Step) -> Iterate:
    return state._replace(
        rank=state.rank + step.dual * step.rank,
        room=state.room - step.dual * step.rank,
        below=state.below + step.primal * step.below,
        above=state.above + step.primal * step.above,
        weight=state.weight + step.dual * step.weight,
        slack=state.slack + step.primal * step.slack,
    )


def _gap(state: Iterate) -> Array:
    rows = jnp.sum(state.rank * state.below + state.room * state.above)
    return rows + state.weight @ state.slack


def _step_length(fastest: Array, others: Array) -> Array:
    """The longest step, at most 1, that keeps variables shrinking at these rates positive."""
    return 1 / jnp.maximum(jnp.maximum(fastest, others.max(initial=0)) / 0.9995, 1)
