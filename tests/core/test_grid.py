"""The coarse grid, against its formula on the same multipliers and against the rows in law."""

import itertools
from typing import NamedTuple

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxnsts as nsts
from jaxnsts import core
from jaxnsts._base.tracing import pipeline
from jaxnsts._bootstrap import peaks
from jaxnsts._bootstrap.cells import CELLS, cell_edges, cell_multipliers
from jaxnsts._bootstrap.walk import draw_walks, lay_out, stacked
from jaxnsts.core._stability.cusum import cusum_setup
from tests import oracles

pytestmark = pytest.mark.usefixtures("x64")
SIZE, KEY = 790, jax.random.key(0)
CONTRAST = np.array([[1.0, 0.5], [0, 3], [-1, 0.2]])


def scaled_multipliers(kind, signs, columns):
    values, scales = cell_multipliers(KEY, kind, signs, columns)
    return values.astype(float) * scales[:, None, None]


@jax.jit
@pipeline
def on_grid(scores, x, curvature, window, length):
    walk = cusum_setup(scores, x, curvature, CONTRAST, window, length)[1]
    grid, edges = lay_out(stacked(walk), "grid"), cell_edges(walk.energy(), walk.searched > 0)
    multipliers = scaled_multipliers("rademacher", grid.cells.signs, 3)
    return draw_walks(grid, KEY, multipliers="rademacher")[0], edges, grid.cells.roots, multipliers


@given(n=st.integers(12, SIZE) | st.sampled_from([63, 64, 65, SIZE]), m=st.integers(1, 6))
def test_draws_match_their_formula(n, m):
    y, x = oracles.regression(n, n)
    x[: n // 2, 2] = 0  # singular cells
    scores = (y - x @ np.linalg.lstsq(x, y)[0])[:, None] * x
    curvature = np.random.default_rng(n).uniform(0.5, 2, n)
    rows = (np.concatenate([v, np.zeros((SIZE - n, *v.shape[1:]))]) for v in (scores, x, curvature))
    draws, edges, roots, v = map(np.asarray, on_grid(*rows, m, n))

    blocks = oracles.path_blocks(scores, m, "centered")
    energy = np.sum((blocks @ CONTRAST) ** 2, axis=1)
    assert [*edges[:2], edges[-2]] == [0, 1, n]
    if n >= CELLS:
        clock = np.r_[0, np.cumsum(energy[1:] / energy[1:].sum() + 1 / (n - 1))] * (CELLS - 2) / 2
        ticks = np.arange(1, CELLS - 1)
        assert (clock[edges[2:-1] - 2] < ticks).all()
        assert (ticks < clock[edges[2:-1] - 1] + 0.01).all()
    else:
        assert np.diff(edges[:-1]).max() == 1

    total = blocks.T @ blocks + 1e-5 * np.sum(blocks**2) * np.eye(3)
    sums, whole, values = np.cumsum(roots @ v, axis=0), (x.T * curvature) @ x, []
    for cell, (start, stop) in enumerate(itertools.pairwise(edges[:-1])):
        covariance, own = blocks[start:stop].T @ blocks[start:stop], energy[start:stop]
        covariance += 1e-5 * np.trace(np.linalg.solve(total, covariance)) * total
        margin = 1e-9 * np.trace(covariance) + 1e-20
        np.testing.assert_allclose(roots[cell] @ roots[cell].T, covariance, 0, margin)
        taken = (x.T * curvature)[:, :stop] @ x[:stop] @ np.linalg.solve(whole, sums[-1])
        gap = CONTRAST.T @ (sums[cell] - taken)
        if start < stop < n:
            along = CONTRAST @ gap / np.linalg.norm(gap, axis=0).clip(1e-300)
            deviation = np.sqrt(np.einsum("ab,ac,cb->b", along, covariance, along).clip(0))
            count = min(len(own), 3 * own.sum() ** 2 / (own @ own) - 2)
            values.append(np.linalg.norm(gap, axis=0) + 0.5826 * deviation * (1 - count**-0.5))
    np.testing.assert_allclose(draws, np.max(values, axis=0), rtol=1e-8)


class Bent(NamedTuple):
    """A gap that is flat at zero on one side, as under a constraint that binds."""

    gain: jax.Array

    def gap(self, sums, total):
        return [self.gain * jax.nn.relu(sums[0] - 0.4 * total[0])]


def bent_peaks(measure, gain, roots, multipliers):
    """Of as many walks as ``gain`` has rows."""
    own = roots.reshape(CELLS, len(gain), -1, roots.shape[-1]).swapaxes(0, 1)
    spread = own @ own.mT * np.linspace(0, 0.58, CELLS)[None, :, None, None] ** 2
    searched = np.arange(gain.size).reshape(gain.shape) % 21 == 7
    return measure(peaks.End(Bent(gain), 1.0 * searched, spread), roots, multipliers)


def bent_case(walks, columns):
    """Gains and roots, a direction in which to move them, and multipliers."""
    rng, shapes = np.random.default_rng(0), [(walks, CELLS), (CELLS, columns, columns)]
    values, moves = (tuple(rng.normal(size=shape) for shape in shapes) for _ in range(2))
    values[1][7] = 0
    return values, moves, rng.integers(-4, 5, (CELLS, columns, 99), np.int8)


def assert_same_with_derivatives(pair, values, moves):
    found, slopes = jax.jit(lambda *a: jax.jvp(pair, *a))(values, moves)
    assert 0 < np.mean(found[0] == 0) < 0.5
    for ours, other in (found, slopes):
        np.testing.assert_allclose(ours, other, 1e-10, 1e-12, equal_nan=False)
    pulls = jax.jit(jax.jacrev(lambda v: [each.sum() for each in pair(*v)]))(values)
    for pull in pulls:
        along = sum(np.vdot(*both) for both in zip(pull, moves, strict=True))
        np.testing.assert_allclose(along, slopes[0].sum(), 1e-9)


@pytest.mark.usefixtures("inner")
def test_one_column_is_measured_as_if_beside_an_empty_one():
    values, moves, multipliers = bent_case(1, 1)

    def pair(gain, roots):
        wider = jax.numpy.pad(roots, [(0, 0), (0, 1), (0, 1)]), multipliers.repeat(2, axis=1)
        return [bent_peaks(peaks.stored_peaks, gain, *v) for v in [(roots, multipliers), wider]]

    assert_same_with_derivatives(pair, values, moves)


@pytest.mark.parametrize("kind", ["rademacher", "gaussian"])
@pytest.mark.parametrize(("walks", "columns"), [(1, 1), (2, 6), (2, 8)])
@pytest.mark.usefixtures("inner")
def test_two_passes_give_what_stored_sums_do(walks, columns, kind):
    values, moves, _ = bent_case(walks, columns)
    multipliers = cell_multipliers(KEY, kind, np.arange(CELLS) % 9 + 1.0, columns)[0]

    def pair(*values):
        ways = peaks.streamed_peaks, peaks.stored_peaks
        return [bent_peaks(way, *values, multipliers) for way in ways]

    assert_same_with_derivatives(pair, values, moves)


@pytest.mark.parametrize("kind", ["rademacher", "gaussian"])
@pytest.mark.usefixtures("inner")
def test_multipliers_are_standard_and_uncorrelated(kind):
    signs = np.arange(CELLS) % 8 + 1.0
    v = np.asarray(scaled_multipliers(kind, signs, 12))
    neighbours = v[1:] * v[:-1], v[4:] * v[:-4], v[:, 1:] * v[:, :-1], v[..., 1:] * v[..., :-1]
    for values in (v, v**2 - 1, *neighbours):
        assert abs(values.mean()) < 4 * np.sqrt(2 / values.size)
    used = np.r_[signs[:-1].clip(1, 4), 8]
    excess = (v**4).mean(axis=(1, 2)) - 3 + 2 / used * (kind == "rademacher")
    assert abs(excess.reshape(8, 8).mean(axis=0)).max() < 4 * np.sqrt(96 / (8 * v[0].size))
    assert len(np.unique(v[-1])) > 7


def designs():
    y, x = oracles.regression(1, 250)
    noise, t = y - x @ np.linalg.lstsq(x, y)[0], np.arange(250)
    burst = noise * (1 + 9 * (abs(t - 150) < 3))
    dummy = np.column_stack([x[:, :2], abs(t - 100) < 4])
    gradient = {"method": "gradient"}
    return {
        "burst": (burst, x, gradient),
        "a brief dummy, tested alone": (noise, dummy, gradient | {"terms": [2]}),
        # Seven rows' signs have thinner tails than the grid gives them, so this one takes normals.
        "few splits": (noise, dummy, {"method": "coefficient", "multipliers": "gaussian"}),
        "constraints that bind": (noise, x, {"constraints": (np.eye(3), np.zeros(3))}),
        "several losses": (noise, x, gradient | {"loss": nsts.Quantile([0.3, 0.5, 0.6])}),
        "autocovariances": (burst, None, {"lag": [0, 1, 2]}),
    }


@pytest.mark.parametrize("name", designs())
def test_the_grid_has_the_law_of_the_rows(name):
    y, x, options = designs()[name]
    test = nsts.autocovariance_change_test if x is None else nsts.stability_test
    grid, rows = (test(y, x, walk=walk, replicates=10_000, **options) for walk in ("grid", "rows"))
    assert (grid.walk, rows.walk) == ("grid", "rows")
    for alpha in (0.5, 0.1, 0.01):
        error = np.sqrt(2 * alpha * (1 - alpha) / 10_000)
        assert np.mean(grid.draws > rows.critical_value(alpha)) == pytest.approx(
            alpha, abs=4 * error
        )


def test_the_rows_are_walked_where_a_grid_does_not_apply():
    y, x = oracles.regression(1, 250)
    assert nsts.stability_test(y, x, variant="paper").walk == "rows"
    losses = nsts.Quantile([0.3, 0.5])
    assert nsts.stability_test(y, x, method="coefficient", loss=losses).walk == "rows"
    with pytest.raises(nsts.InputError, match="walk must be one of 'grid', 'rows'"):
        nsts.stability_test(y, x, walk="cells")


@pytest.mark.slow
def test_convex_weights_on_persistent_lags_are_the_same_cell_by_cell_and_in_float32():
    rng, eye = np.random.default_rng(0), np.eye(6)
    series = np.convolve(rng.normal(size=450), 0.9 ** np.arange(46), "valid")
    y, x = rng.normal(size=400), np.lib.stride_tricks.sliding_window_view(series, 6)
    options = {"constraints": (eye - 2 * np.eye(6, k=1) + np.eye(6, k=2), np.zeros(6))}
    plain = core.coefficient_test(KEY, y, x, replicates=256, **options)
    blocked = core.coefficient_test(KEY, y, x, replicates=256, time_blocked=True, **options)
    single = core.coefficient_test(KEY, np.float32(y), np.float32(x), replicates=256, **options)
    assert plain.status == 0
    # The draws are about 1, but zero up to rounding where every constraint binds throughout.
    np.testing.assert_allclose(blocked.draws, plain.draws, rtol=0, atol=1e-7)
    np.testing.assert_allclose(single.draws, plain.draws, rtol=0, atol=0.05)
    assert single.statistic == pytest.approx(float(plain.statistic), rel=0.01)
