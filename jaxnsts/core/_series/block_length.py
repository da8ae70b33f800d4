"""The block length of the self-normalized long-run variance (Li 2013, section 3.6.1)."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxnsts._base import loops
from jaxnsts._base.arguments import check_choice
from jaxnsts._base.arrays import Length, nearest
from jaxnsts._bootstrap.resampling import SHORTEST_BLOCK, group_sums, normal_noise
from jaxnsts._bootstrap.self_normalized import block_variance
from jaxnsts._solvers.series import whole_number

RULES = ("auto", "simulated")
_CANDIDATES = 24
_MOST_CHUNKS, _ROWS_SIMULATED = 16, 2**16
"""Up to 4096 rows get 16 chunks of 256 series. Longer ones get fewer, down to one, to save time."""


def automatic_block(length: Length) -> Array:
    """The block length k that minimises E(tau - 1)^2 for independent normal data.

    E tau^2 = (1 - k/n) k / (k - 3), so tau has a bias near 3 / (2k) and a variance near k / (2n).
    They balance at k = (9n)^(1/3); the next terms add about 2.
    """
    best = jnp.round(jnp.cbrt(9 * jnp.asarray(length, jnp.float32))).astype(jnp.int32) + 2
    return jnp.minimum(best, length // 2).astype(jnp.int32)


def simulated_errors(blocks: Array, size: int, length: Array) -> Array:
    """The mean of (tau - 1)^2 over independent normal series, for each block length.

    All lengths see the same series, and a fixed key makes the choice depend on ``length`` alone.
    """
    key = jax.random.key(0, impl="threefry2x32")
    chunks = jnp.clip(_ROWS_SIMULATED // jnp.maximum(length, 1), 1, _MOST_CHUNKS)

    def add(number: Array, total: Array) -> Array:
        stream = normal_noise(jax.random.fold_in(key, number), size, length)
        sums = group_sums(stream, jnp.zeros(size, jnp.int32), 1, jnp.float32)
        means = sums / length.astype(jnp.float32)

        def error(block: Array) -> Array:
            tau2, _ = block_variance(
                stream, lambda _: means, block, jnp.float32(0), normalized=True
            )
            return jnp.mean((jnp.sqrt(tau2) - 1) ** 2)

        return total + jax.vmap(error)(blocks)

    total = loops.fori_loop(jnp.int32(0), chunks, add, jnp.zeros(len(blocks), jnp.float32))
    return total / chunks.astype(jnp.float32)


def choose_block(
    block: ArrayLike | None, rule: str, size: int, length: Array
) -> tuple[Array, Array]:
    """``block`` if it is a number, else the ``rule``'s choice; a vector holds its candidates.

    The status says whether each leaves two full blocks. ``size`` is a whole number of tiles.
    """
    simulated, usual = check_choice("block_rule", rule, RULES) != "auto", automatic_block(length)
    if block is None and simulated:
        ratios = 2 ** jnp.linspace(-1, 1, _CANDIDATES, dtype=jnp.float32)
        block = jnp.clip(jnp.round(usual * ratios), SHORTEST_BLOCK, length // 2)
    blocks, status = whole_number(usual if block is None else block, SHORTEST_BLOCK, length // 2)
    if blocks.ndim == 0:
        return blocks, status
    if simulated:
        return blocks[jnp.argmin(simulated_errors(blocks, size, length))], status
    return nearest(blocks, usual), status
