"""Derivatives of a solution that was found by a search."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxnsts._base.tracing import pipeline, varying

T = TypeVar("T")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solved(refine: Callable[[T, Any], T], solution: T, problem: Any) -> T:
    """``solution``, with derivatives of every order in ``problem``.

    ``refine(solution, problem)`` is a Newton step, or anything else that gives the solution back
    and to first order forgets where it started. It runs only when derivatives are asked for.
    """
    return solution


@solved.defjvp
@pipeline
def _(refine: Callable[[T, Any], T], primals: tuple, tangents: tuple) -> tuple[T, T]:
    solution = solved(refine, *primals)
    change = jax.jvp(lambda problem: varying(refine(solution, problem)), primals[1:], tangents[1:])
    return solution, change[1]
