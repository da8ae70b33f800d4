"""Memory maps and memory in a process that meets one new model after another."""

import itertools
import random
import subprocess
import sys

import psutil
from tqdm import tqdm

import jaxnsts as nsts

from ..validation.tables import Table
from .measure import regression

TITLE = "A long-lived process"
LOSSES = [nsts.Squared(), nsts.Quantile(0.5), nsts.Expectile(0.7), nsts.Lq(1.5)]
MODELS = list(itertools.product(range(1, 26), (200, 400, 800, 1600, 3200), LOSSES))


def serve():
    random.Random(0).shuffle(MODELS)
    for number, (p, n, loss) in enumerate(tqdm(MODELS, unit="model")):
        method = "gradient" if number % 25 else "combined"
        nsts.stability_test(*regression(n, p), loss=loss, method=method, replicates=99)
        process = psutil.Process()
        print(len(process.memory_maps(grouped=False)), process.memory_info().rss, flush=True)


def tables():
    command = [sys.executable, "-m", __name__]
    lines = subprocess.check_output(command, text=True).splitlines()
    rows = []
    for start in range(0, len(MODELS), 100):
        maps, sizes = zip(*(map(int, line.split()) for line in lines[start:][:100]), strict=True)
        rows.append([f"{start + 1}-{start + 100}", f"{max(maps):,}", f"{max(sizes) / 1e9:.2f} GB"])
    note = (
        f"Peaks over {len(MODELS)} stability tests, each of a new width, length or loss. One in 25 "
        "uses the default method, and the rest the gradient test. Linux allows 65,530 maps."
    )
    yield Table("Maps and memory", note, ["models", "memory maps", "resident memory"], rows)


if __name__ == "__main__":
    serve()
