"""What users stored opens whole, and what they store now does not depend on the layout."""

import copy
import dataclasses
import io
import lzma
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxnsts as nsts
from tests.contracts import stored_results
from tests.contracts.stored_results import DATA, FEW, RELEASED, answers


@pytest.fixture(scope="module")
def results():
    return stored_results.make()


def assert_holds(found, expected, where):
    """Everything expected is there; later versions may add keys."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_holds(found[key], value, f"{where}.{key}")
        return
    # These are drawn anew, from float32 normals that a later JAX moves by up to 2e-5.
    moved = jax.__version_info__ >= (0, 11) and where.endswith((".test", ".zero"))
    margin = 1e-4 if moved else 1e-6
    for got, wanted in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        if isinstance(wanted, float):
            wanted = pytest.approx(wanted, rel=margin, abs=1e-9, nan_ok=True)
        assert got == wanted, where


@pytest.mark.parametrize("path", sorted(RELEASED.glob("*.xz")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_released_results_give_the_answers_that_they_gave(path):
    results, expected, values = pickle.loads(lzma.decompress(path.read_bytes()))
    for name, result in results.items():
        assert_holds(answers(result), expected[name], name)
        assert np.ravel(result.plot())[0].has_data()
    assert set(map(repr, values)) <= set(map(repr, stored_results.make_values()))


def test_a_released_pickle_opens_in_a_process_that_has_imported_nothing():
    code = "import lzma, pickle, sys; print(pickle.load(lzma.open(sys.argv[1]))[0]['breaks'])"
    command = [sys.executable, "-c", code, str(RELEASED / "0.1.0.xz")]
    assert "1 break, as asked" in subprocess.check_output(command, text=True)


@pytest.mark.slow
def test_pickles_name_only_lasting_modules(results):
    modules = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            modules.update([module] if module.startswith("jaxnsts") else [])
            return super().find_class(module, name)

    Reader(io.BytesIO(pickle.dumps([results, stored_results.make_values()]))).load()
    assert modules == {"jaxnsts", "jaxnsts.core", "jaxnsts.simulate", "jaxnsts._stored"}


@pytest.mark.slow
def test_results_survive_pickling_and_copying(results):
    for name, result in results.items():
        for twin in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
            assert_holds(twin.to_dict(), result.to_dict(), name)


@pytest.mark.slow
def test_asdict_gives_the_fields(results):
    for result in filter(dataclasses.is_dataclass, results.values()):
        assert set(dataclasses.asdict(result)) == {f.name for f in dataclasses.fields(result)}
    record = dataclasses.asdict(results["stability"])
    np.testing.assert_array_equal(record["draws"], results["stability"].draws)
    assert record["settings"]["seed"] == FEW["seed"]


def test_a_report_pickles():
    report = nsts.report("y ~ a", DATA, **FEW)
    assert pickle.loads(pickle.dumps(report)).summary() == report.summary()
