"""A jaxpr as a list of NumPy calls, without those whose results are constant, known or unused."""

import dataclasses
import threading
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jaxnsts._runtime.interpreter import indexing, operations

TESTED_BELOW = (0, 13)
"""A later JAX may give a primitive a new meaning, so there everything is left to XLA."""
TURN = threading.RLock()
"""Held for long work in Python. Threads that pass the GIL to and fro take a third longer."""
_RULES = operations.RULES | indexing.RULES
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"}
_TRANSPARENT = {"stop_gradient", "optimization_barrier", "copy"}
_DTYPES = set(map(np.dtype, ("?", "i1", "i4", "i8", "u4", "u8", "f4", "f8", "c8", "c16")))
_SEVERAL = {"sort", "top_k", "split", "unstack", "cond", "while", "scan"}
"""Their functions give a sequence of results."""
_VIEWS = {"slice", "dynamic_slice", "squeeze", "reshape", "transpose", "unstack"}
_HINTS = {
    *("sharding", "out_sharding", "weak_type", "accuracy", "precision", "unroll", "is_stable"),
    *("unique_indices", "indices_are_sorted", "update_consts"),
}
"""Parameters that change no value. A rule refuses any other that it does not know."""
_CALL, _PASSES = 1000, 3
"""A call's overhead, in values computed; and a guess at the passes of an open-ended loop."""


class Block(NamedTuple):
    """Each step calls a function on some places in a list of values, and fills another."""

    start: list[Any]
    inputs: list[int]
    steps: list[tuple[Callable[..., Any], Callable[[list], Sequence], int]]
    outputs: Callable[[list], Sequence]
    size: int
    """The steps, with those of inner blocks."""
    work: int
    """About how many nanoseconds a call takes."""

    def __call__(self, *args: Any) -> Sequence:
        values = self.start.copy()
        for place, value in zip(self.inputs, args, strict=True):
            values[place] = value
        for function, read, place in self.steps:
            values[place] = function(*read(values))
        return self.outputs(values)


class Interpreted(NamedTuple):
    """Stands in for a compiled program."""

    block: Block
    dtypes: list[np.dtype]
    structure: Any

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        leaves = map(np.asarray, jax.tree.leaves((args, kwargs)), self.dtypes)
        with TURN, np.errstate(all="ignore"):
            results = [np.array(each) for each in self.block(*leaves)]
        return jax.tree.unflatten(self.structure, jax.device_put(results))


def interpreted(traced: jax.stages.Traced) -> Interpreted | None:
    """The program in NumPy, unless it holds something that no rule covers."""
    try:
        operations.require(jax.__version_info__ < TESTED_BELOW)
        with np.errstate(all="ignore"):
            jaxpr = traced.lojax.jaxpr
            dtypes = [np.dtype(each.dtype) for each in (*jaxpr.in_avals, *jaxpr.out_avals)]
            return Interpreted(_block(jaxpr), dtypes[: len(jaxpr.in_avals)], traced.out_tree)
    except (operations.DeclinedError, TypeError, KeyError):
        # An unknown parameter is a TypeError, and an unknown primitive a KeyError.
        return None


@dataclasses.dataclass(eq=False, slots=True)
class _Value:
    """A constant, or what a function makes of other values."""

    constant: Any = None
    function: Any = None
    operands: Sequence["_Value"] = ()
    size: int = 1
    work: int = 0
    mask: "_Value | None" = None
    """The booleans that it was converted from."""


_Made = dict[Hashable, _Value]
"""In order, by what each was made of, so that none is made twice."""


def _reader(places: list[int]) -> Callable[[list], Sequence]:
    if len(places) > 1:
        return itemgetter(*places)
    return itemgetter(slice(places[0], places[0] + 1) if places else slice(0))


def _block(jaxpr: Any, fixed: Sequence[_Value] = ()) -> Block:
    """Of a jaxpr whose first arguments are ``fixed``, and so may be known already."""
    inputs = [_Value() for _ in getattr(jaxpr, "jaxpr", jaxpr).invars]
    known = [old if old.constant is not None else new for old, new in zip(fixed, inputs)]  # noqa: B905
    made: _Made = {}
    outputs = _inline(jaxpr, known + inputs[len(known) :], made)
    start, free, places = list[Any](), list[int](), dict[_Value, int]()

    def place(value: _Value) -> int:
        if value not in places:
            if value.constant is not None or not free:
                start.append(value.constant)
                free.append(len(start) - 1)
            places[value] = free.pop()
        return places[value]

    # Going backwards shows which values are needed, and until when.
    last, steps, size, work = _reader([*map(place, outputs)]), [], 0, 0
    for value in reversed(made.values()):
        if value.constant is None and value in places:
            free.append(places[value])
            steps.append((value.function, _reader([*map(place, value.operands)]), places[value]))
            size, work = size + value.size, work + value.work
    return Block(start, [*map(place, inputs)], steps[::-1], last, size, work)


def _inline(closed: Any, arguments: list[_Value], made: _Made) -> list[_Value]:
    """The jaxpr's results. What must be computed for them is added to ``made``."""
    from jax.extend.core import Literal  # slow to import, and not needed for a kept program

    jaxpr = getattr(closed, "jaxpr", closed)
    values = dict(zip(jaxpr.invars, arguments, strict=True))
    for name, constant in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        values[name] = _Value(np.asarray(constant, name.aval.dtype))

    def read(atom: Any) -> _Value:
        if not isinstance(atom, Literal):
            return values[atom]
        number = np.asarray(atom.val, cast(Any, atom.aval).dtype)
        return made.setdefault((number.dtype, number.shape, number.tobytes()), _Value(number[()]))

    for equation in jaxpr.eqns:
        results = _apply(equation, [*map(read, equation.invars)], made)
        values.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def _apply(equation: Any, operands: list[_Value], made: _Made) -> list[_Value]:
    name, params = equation.primitive.name, equation.params
    if name in _TRANSPARENT:
        return operands
    if name in _CALLS:
        return _inline(params.get("jaxpr") or params["call_jaxpr"], operands, made)
    if name == "platform_index":
        here = [each is None or "cpu" in each for each in params["platforms"]]
        return [_Value(np.int32(here.index(True)))]
    if name == "cond" and operands[0].constant is not None:
        return _inline(params["branches"][int(operands[0].constant)], operands[1:], made)

    def add(key: Hashable, function: Any, operands: list, size: int = 1, work: int = 0) -> _Value:
        known = all(each.constant is not None for each in operands)
        constant = function(*(each.constant for each in operands)) if known else None
        return made.setdefault(key, _Value(constant, function, operands, size, work))

    operations.require(not equation.effects and bool(equation.outvars))
    types = [each.aval for each in (*equation.outvars[:1], *equation.invars)]
    if name == "mul" and types[1].shape == types[2].shape:
        # XLA makes a product with a mask a selection, which drops NaN and infinities.
        for factor, other in (operands, operands[::-1]):
            if factor.mask is not None:
                zero = _Value(types[0].dtype.type(0))
                return [add(object(), np.where, [factor.mask, other, zero], 1, types[0].size)]
    if name in _LOOPS:
        function, size, work = _LOOPS[name](equation, operands)
        result = add(object(), function, operands, size, work)
    else:
        # Only their own primitives know how keys are held.
        operations.require(types[0].dtype in _DTYPES or name.startswith("random_"))
        given = {k: v for k, v in params.items() if v is not None and k not in _HINTS}
        key = name, repr(given), *operands
        if (result := made.get(key)) is None:  # type: ignore[assignment]
            if (function := _RULES[name](*types, **given)) is None:
                return operands
            work = _CALL + max(each.size for each in types) * (name not in _VIEWS)
            result = add(key, function, operands, 1, work)
            if name == "convert_element_type" and types[1].dtype == bool:
                result.mask = operands[0]
    if name not in _SEVERAL:
        return operations.require(len(equation.outvars) == 1, [result])
    return [add((result, i), itemgetter(i), [result]) for i in range(len(equation.outvars))]


def _cond(equation: Any, operands: list[_Value]) -> tuple[Any, int, int]:
    blocks = [_block(each, operands[1:]) for each in equation.params["branches"]]
    return partial(_branch, blocks), sum(b.size for b in blocks), max(b.work for b in blocks)


def _branch(blocks: list[Block], index: Any, *args: Any) -> Sequence:
    return blocks[int(index)](*args)


def _while(equation: Any, operands: list[_Value]) -> tuple[Any, int, int]:
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    test = _block(params["cond_jaxpr"], operands[:first])
    body = _block(params["body_jaxpr"], operands[first:second])
    function = partial(_repeat, test, body, first, second)
    return function, test.size + body.size, _PASSES * (test.work + body.work)


def _repeat(test: Block, body: Block, first: int, second: int, *args: Any) -> Sequence:
    state: Sequence = args[second:]
    while (going := test(*args[:first], *state)[0]).any():
        old, state = state, body(*args[first:second], *state)
        if going.ndim:
            # Under vmap each lane stops at its own time.
            state = [np.where(going.T, a.T, b.T).T for a, b in zip(state, old, strict=True)]
    return state


def _scan(equation: Any, operands: list[_Value]) -> tuple[Any, int, int]:
    params = equation.params
    if "ft_in" in params:
        fixed, carried, _ = map(len, params["ft_in"].unpack())
    else:
        fixed, carried = params["num_consts"], params["num_carry"]
    body = _block(params["jaxpr"], operands[:fixed])
    order = range(params["length"])[:: -1 if params["reverse"] else 1]
    types = [(each.aval.shape, np.dtype(each.aval.dtype)) for each in equation.outvars[carried:]]
    return partial(_sweep, body, fixed, carried, order, types), body.size, len(order) * body.work


def _sweep(body: Block, fixed: int, carried: int, order: range, types: list, *args: Any) -> list:
    state: Sequence = args[fixed : fixed + carried]
    shared, tables = args[:fixed], args[fixed + carried :]
    stacks = [np.empty(*each) for each in types]
    for i in order:
        results = body(*shared, *state, *[table[i] for table in tables])
        state = results[:carried]
        for stack, row in zip(stacks, results[carried:], strict=True):
            stack[i] = row
    return [*state, *stacks]


_LOOPS = {"cond": _cond, "while": _while, "scan": _scan}
