"""Pickles open in every later release.

The files in stored/ were written by `results` and are never rewritten. For a new format, add one with
``python tests/test_storage.py``.
"""

import io
import pickle
from pathlib import Path

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import control_decentral as cd
from control_decentral import _storage

STORED = Path(__file__).parent / "stored"


def results():
    """Small results that hold every class of the format between them."""
    sys = ct.ss([[1, 0.5], [0.5, 2]], np.eye(2), np.eye(2), 0, states=["left", "right"], inputs=["f", "g"])
    box, weights = cd.Box.relative(A=0.1), {"Q": 1, "R": [1, 2]}
    K = cd.decentralized_h2(sys, np.eye(2), box, requirements=cd.DecayRate(0.5), name="local", **weights)
    K.update_names(outputs=["push", "pull"])
    sampled = sys.sample(0.1)
    other = ct.ss(1.02 * sampled.A, sampled.B, sampled.C, sampled.D, 0.1)
    wide = ct.ss(0.05 - np.eye(6), np.eye(6, 1), np.eye(6), 0)
    return {
        "box": K,
        "dependent": cd.decentralized_h2(
            sampled, np.eye(2), [other], nmeas=2, lyapunov="parameter-dependent", **weights
        ),
        "relaxed": cd.decentralized_h2(wide, np.eye(1, 6), box, Q=1, R=1),
        "analysis": cd.analyze(sys, K.gain, cd.Box.relative(A=[[0.1, 0], [0, 0]]), **weights),
        "path": cd.sparsity_path(sys, [[1, 1], [0, 1]], **weights),
    }


@pytest.fixture(scope="module")
def fresh():
    return results()


def test_format_1_opens_and_verifies():
    old = pickle.loads((STORED / "format-1.pickle").read_bytes())
    K, report, path = old["box"], old["analysis"], old["path"]
    assert (K.name, K.input_labels, K.output_labels) == ("local", ["left", "right"], ["push", "pull"])
    assert_allclose(K.gain, [[4.17467, 0.0], [0.0, 5.19363]], rtol=1e-4)
    assert K.cost_bound == pytest.approx(14.561936, rel=1e-5)
    assert K.solution.status is cd.conic.Status.SOLVED
    assert "DecayRate(rate=0.5)" in K.summary()
    assert K.closed_loop().poles().real.max() < -0.5
    kinds = [old[name].certificate.kind for name in ("box", "dependent", "relaxed")]
    assert kinds == ["vertices", "parameter-dependent", "relaxation"]
    assert old["dependent"].dt == 0.1
    assert report.worst_plant.A[0, 0] == pytest.approx(1.1)
    assert path.links == [3, 2]
    for each in (K, old["dependent"], old["relaxed"], report, *path):
        assert each.certificate.verify()


def test_the_newest_stored_file_holds_every_class():
    data = (STORED / f"format-{_storage.VERSION}.pickle").read_bytes()
    tags = set()

    def collect(value):
        if isinstance(value, dict):
            tags.update(value if len(value) == 1 else ())
        for item in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
            collect(item)

    for result in pickle.loads(data).values():
        collect(result.__reduce__()[1][2])
    assert tags >= {*_storage.CLASSES, "sparse", "status"}


def test_a_pickle_names_one_function_and_numpy(fresh):
    named = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    Watching(io.BytesIO(pickle.dumps(fresh))).load()
    assert {each for each in named if each[0].split(".")[0] != "numpy"} == {
        ("control_decentral._storage", "restore")
    }


def test_a_round_trip_changes_nothing(fresh):
    for name, result in pickle.loads(pickle.dumps(fresh)).items():
        assert type(result) is type(fresh[name])
        assert repr(result) == repr(fresh[name])
        if isinstance(result, cd.Controller):
            assert_array_equal(result.gain, fresh[name].gain)
            assert result.cost_bound == fresh[name].cost_bound
            assert result.solution.history == fresh[name].solution.history
            assert result.certificate.verify()


def test_a_sparse_certificate_and_a_model_that_does_not_pickle():
    chain = cd.plants.mass_spring_chain(300, groups=1)
    large = cd.decentralized_h2(chain.sys, chain.structure, chain.uncertainty)
    assert sparse.issparse(large.certificate._proofs[0].W)
    family = cd.Parameters(lambda a: ct.ss(a, 1, 1, 0), {"a": (0.5, 1.5)})
    for result in (
        large,
        cd.decentralized_h2(ct.ss(1, 1, 1, 0), [[1]], family, Q=1, R=1),
        cd.analyze(ct.ss(1, 1, 1, 0), [[3]], family, Q=1, R=1),
    ):
        assert pickle.loads(pickle.dumps(result)).certificate.verify()


def test_a_later_format_is_refused(fresh, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(_storage, "VERSION", _storage.VERSION + 1)
        data = pickle.dumps(fresh["box"])
    with pytest.raises(ValueError, match=r"Controller was stored in format \d+ by a later release.*upgrade"):
        pickle.loads(data)


if __name__ == "__main__":
    with (STORED / f"format-{_storage.VERSION}.pickle").open("xb") as file:
        pickle.dump(results(), file, protocol=4)
