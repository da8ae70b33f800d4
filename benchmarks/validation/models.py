"""Known dates, interventions, counts, partial breaks, kinks and prediction intervals."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats

import jaxnsts as nsts

from .changes import judged
from .noises import HELD_OUT, SCOREBOARD, arma
from .tables import Table, percent

TITLE = "Interventions, counts, partial breaks and kinks"
N, FEW = 300, {"replicates": 499}
TIME = np.arange(N)
_NAMES = ["independent", "AR 0.5", "AR 0.75 cos(2 pi t)", "sd triples at the middle"]
_NAMES += ["AR 0.4, sd triples at 85%", "AR 0.1 to 0.7, sd falls by half", "AR 0.8"]
NOISES = {name: (SCOREBOARD | HELD_OUT)[name] for name in _NAMES}
_NAMES = ["AR 0, then 0.7", "ARMA 0.5, 0.4", "AR 0.3, sd 1 + 0.7 sin(6 pi t)"]
UNSEEN = {name: (SCOREBOARD | HELD_OUT)[name] for name in _NAMES}


def regressors(rng):
    return np.column_stack([np.ones(N), arma(rng, N, ar=0.5)])


def chow(y, x, index):
    def squares(rows):
        return np.linalg.lstsq(x[rows], y[rows])[1].sum()

    apart, p = squares(index > TIME) + squares(index <= TIME), x.shape[1]
    return stats.f.sf((squares(TIME >= 0) - apart) / p / (apart / (N - 2 * p)), p, N - 2 * p)


def known_date(rng, noise, seed):
    y, x, index = noise(rng, N), regressors(rng), (150, 240)[seed % 2]
    return nsts.stability_test(y, x, at=index, seed=seed, **FEW).pvalue, chow(y, x, index)


def step(rng, noise, index):
    """Whether our interval covers no effect, and whether Newey and West's (1987) does."""
    y, x = noise(rng, N), np.column_stack([np.ones(N), index <= TIME])
    theirs = sm.OLS(y, x).fit(cov_type="HAC", cov_kwds={"maxlags": int(4 * (N / 100) ** (2 / 9))})
    ends = nsts.fit(y, x).conf_int().to_numpy()[1], theirs.conf_int()[1]
    return [low <= 0 <= high for low, high in ends]


def counts(rng, noise, loss, seed):
    """A latent noise of s.d. 0.4 moves the rate or the chance about its mean."""
    x, latent = regressors(rng), noise(rng, N)
    wobble = np.clip(0.4 * latent / latent.std(), -0.95, 0.95)
    if isinstance(loss, nsts.Poisson):
        y = rng.poisson(np.exp(1.5 + 0.3 * x[:, 1]) * (1 + wobble))
    else:
        chance = 1 / (1 + np.exp(0.4 - 0.5 * x[:, 1]))
        y = rng.random(N) < chance + wobble * np.minimum(chance, 1 - chance)
    return nsts.stability_test(1.0 * y, x, loss=loss, seed=seed, **FEW).pvalue


def partial(rng, noise, seed):
    """The p-values for a break in the intercept alone, and in the slope alone."""
    y, x = noise(rng, N), regressors(rng)
    return [nsts.find_breaks(y, x, terms=j, seed=seed, **FEW).tests[0] for j in (0, 1)]


def kinks(y, seed):
    x = np.column_stack([np.ones(N), TIME])
    return nsts.find_breaks(y, x, kinks=1, seed=seed, replicates=199)


def alarms(runs, rng):
    count, rows = runs(1500), []
    for name, noise in (NOISES | UNSEEN).items():
        found = [
            [
                *known_date(rng, noise, i),
                counts(rng, noise, nsts.Poisson(), i),
                counts(rng, noise, nsts.Binomial(), i),
                *partial(rng, noise, i),
                kinks(noise(rng, N), i).tests[0],
            ]
            for i in range(count)
        ]
        ours, classical, *others = np.transpose(found) <= 0.05 + 1e-9
        rows.append([name, percent(classical), *(judged(each, 3, 7) for each in (ours, *others))])
    note = (
        f"At 5%; n = {N}, {count} replications, an intercept and an AR(0.5) regressor. The known "
        "date is row 150 or 240. For counts the noise moves the mean of each row, which makes them "
        "dependent and overdispersed, and the test is the default one. Partial breaks are in the "
        "intercept alone or in the slope alone; kinks are in a line. Of these noises, only the "
        "first set any constant. The next six showed where the tests needed work, so the last "
        "three are the fairest check."
    )
    columns = ["noise", "Chow", "known date", "Poisson", "binomial", "intercept", "slope", "kink"]
    yield Table("False alarms", note, columns, rows)


def effects(runs, rng):
    count, rows = runs(800), []
    for name, noise in NOISES.items():
        rows.append([name])
        for index in (30, 150, 270):
            ours, theirs = np.transpose([step(rng, noise, index) for _ in range(count)])
            rows[-1].append(f"{judged(ours, 92, 97)} / {100 * theirs.mean():.1f}")
    note = f"Coverage of `fit`'s 95% interval / of Newey-West's; n = {N}, {count} replications."
    yield Table("A step's effect", note, ["noise", "from row 30", "150", "270"], rows)


def broken_lines(runs, rng):
    count, rows, noise = runs(200), [], NOISES["AR 0.1 to 0.7, sd falls by half"]
    lines = [([150], [0, 0.05]), ([100, 200], [0.1, -0.1, 0.1]), ([260], [0, 0.3])]
    for corners, slopes in [*lines, ([60, 120, 180, 240], [0.4, -0.4, 0.4, -0.4, 0.4])]:
        line = np.cumsum(np.repeat(slopes, np.diff([0, *corners, N])))
        results = (kinks(line + noise(rng, N), i) for i in range(count))
        right = [r for r in results if r.n_breaks == len(corners)]
        ends = np.array([r.conf_int()[["lower_index", "upper_index"]] for r in right])
        bands = np.array([r.params_conf_int().xs("x1", level=1) for r in right])
        covered = [
            percent((each[..., 0] <= [truth]).ravel() & ([truth] <= each[..., 1]).ravel())
            for each, truth in ((ends, corners), (bands, slopes))
        ]
        rows.append([f"{slopes}, at {corners}", percent(np.arange(count) < len(right)), *covered])
    note = (
        f"AR 0.1 to 0.7 noise whose s.d. falls from 2 to 1; n = {N}, {count} replications. "
        "Coverage is of the 95% intervals, where the count was right."
    )
    yield Table("Kinks", note, ["slopes", "exact count", "dates", "slopes' coverage"], rows)


def predictions(runs, rng):
    count, rows, time = runs(300), [], np.arange(N + 10)
    kinds = {"normal": {}, "AR 0.5": {"ar": 0.5}}
    kinds["t(4)"] = {"shocks": lambda m: rng.standard_t(4, m)}
    for label, factor in [("1", 1), ("3", 3), ("1/3", 1 / 3), ("9", 9), ("1/9", 1 / 9)]:
        for index in (150, 270)[: 1 + (factor != 1)]:
            rows.append([label, index if factor != 1 else ""])
            for options in kinds.values():
                shares = []
                for _ in range(count):
                    noise = arma(rng, N + 10, **options) * np.where(time < index, 1, factor**0.5)
                    x = pd.DataFrame({"one": 1.0, "x": rng.normal(size=N + 10)})
                    ends = nsts.fit(noise[:N], x[:N]).predict_interval(x[N:])
                    shares += list((ends.lower <= noise[N:]) & (noise[N:] <= ends.upper))
                rows[-1].append(judged(shares, 92, 98))
    note = f"Coverage of 95% intervals for the ten rows after n = {N}; {count} replications."
    yield Table("Predictions", note, ["variance times", "from row", *kinds], rows)


def tables(runs):
    for number, part in enumerate((alarms, effects, broken_lines, predictions)):
        yield from part(runs, np.random.default_rng(181 + number))
