"""Normals made two from a word, against Box and Muller's formula and in law."""

import numpy as np
from scipy import stats

from jaxnsts._bootstrap.multipliers import normal_pairs

WORDS = np.random.default_rng(0).integers(2**32, size=200_000, dtype=np.uint32)


def test_pairs_follow_the_formula_out_to_the_extreme_words():
    words = np.append(WORDS, np.array([0, 2**12 - 1, 2**32 - 2**12, 2**32 - 1], np.uint32))
    radius = np.sqrt(-2 * np.log((words // 2**12 + 0.5) / 2**20))
    angle = 2 * np.pi * ((words % 2**12 + 0.5) / 2**12 - 0.5)
    expected = np.concatenate([radius * np.cos(angle), radius * np.sin(angle)])
    np.testing.assert_allclose(normal_pairs(words), expected, atol=1e-5, rtol=0)


def test_pairs_are_independent_standard_normals():
    first, second = np.asarray(normal_pairs(WORDS), float).reshape(2, -1)
    for sample in (first, second, (first + second) / np.sqrt(2)):
        assert stats.kstest(sample, "norm").pvalue > 0.001
    for power in (1, 2):
        assert stats.pearsonr(first**power, second**power).pvalue > 0.001
