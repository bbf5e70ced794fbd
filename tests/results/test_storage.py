"""Pickles open in every later release.

A file in stored/ is never rewritten once its format is released. ``python tests/results/test_storage.py``
writes the one of the present format from `results`.
"""

import copy
import copyreg
import dataclasses
import io
import pickle
from pathlib import Path

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse

import control_decentral as cd
from control_decentral import _storage
from control_decentral._base.wrapper import unwrapped
from control_decentral._loop.loops import LoopSet
from control_decentral._results import stored

STORED = Path(__file__).parent / "stored"
DAMAGES = 20
WEIGHTS = {"Q": 1, "R": 1}
MET = {
    cd.DecayRate(0.5): True,
    cd.Damping(0.5): True,
    cd.MaxFrequency(1): False,
    cd.HinfBound(10): True,
    cd.MaxRMS("left", 0.01): False,
    cd.MaxRMS("f", 10): True,
    cd.MaxRMS("y[1]", 10): True,
    cd.Margins(3, 20): True,
    cd.Unmodelled(ct.tf([0.1, 0.1], [1, 10])): True,
}


def lag(gain=1.0, *lags):
    return ct.tf([gain], np.poly([-1 / each for each in (1, *lags)]), inputs="valve", outputs="level")


def results():
    """Small results that fill every key of the format between them."""
    sys = ct.ss([[1, 0.5], [0.5, 2]], np.eye(2), np.eye(2), 0, states=["left", "right"], inputs=["f", "g"])
    box, weights = cd.Box.relative(A=0.1), {"Q": 1, "R": [1, 2]}
    K = cd.decentralized_h2(sys, np.eye(2), box, requirements=cd.DecayRate(0.5), name="local", **weights)
    K.update_names(outputs=["push", "pull"])
    K.params["site"] = "north"
    sampled, wide = sys.sample(0.1), ct.ss(0.05 - np.eye(6), np.eye(6, 1), np.eye(6), 0)
    other = ct.ss(1.02 * sampled.A, sampled.B, sampled.C, sampled.D, 0.1)
    curved = cd.Parameters(lambda a: ct.ss(np.exp(a), 1, 1, 0), {"a": (-0.5, 0.5)})
    scenarios, tied = cd.Scenarios({"slow": lag(1.5, 2)}), cd.Structure(np.eye(2), ties=np.eye(2, dtype=int))
    one, constant = ct.ss(1, 1, 1, 0), {"lyapunov": "parameter-dependent"}
    changed = cd.decentralized_h2(one, [[1]], **WEIGHTS)
    changed.D[0, 0] = -7
    late = cd.block([[cd.delay(0.5) * lag(2)]], inputs=["valve"], outputs=["level"])
    shape, peak = -cd.Tunable("gain", 0.2, (0.1, 0.4)) * (1 + 1 / cd.s), cd.Sensitivity(2)
    return {
        "box": K,
        "changed": changed,
        "hull": cd.decentralized_h2(sampled, np.eye(2), [other], nmeas=2, **constant, **weights),
        "relaxed": cd.decentralized_h2(wide, np.eye(1, 6), box, **WEIGHTS),
        "patches": cd.decentralized_h2(one, [[1]], curved, refine=True, **constant, **WEIGHTS),
        "PI": cd.decentralized_h2(lag(), [[1]], scenarios, dynamics=cd.PI(), **WEIGHTS),
        "PID": cd.decentralized_h2(lag(1, 2), [[1]], dynamics=cd.PID(filter=0.5, rolloff=0.2), **WEIGHTS),
        "Order": cd.decentralized_h2(sys, tied, dynamics=cd.Order(1), **WEIGHTS),
        "requirements": cd.analyze(
            sys, 6 * np.eye(2), cd.Box.relative(A=[[0.1, 0], [0, 0]]), requirements=list(MET), **weights
        ),
        "output": cd.analyze(ct.ss(1, [[1, 1]], 1, 0), [[3]], requirements=cd.MaxRMS("y[0]", 1)),
        "model": cd.analyze(one, [[3]], curved, **WEIGHTS),
        "frequency": cd.analyze(sys, 6 * np.eye(2), requirements=cd.Margins(3, 20), **weights),
        "integral": cd.analyze(cd.delay(cd.Uncertain("dead", 0.3, percent=10)) / cd.s, [[1]], **WEIGHTS),
        "expansion": cd.analyze(wide, np.eye(1, 6), cd.Box.relative(A=0.05), **constant, **WEIGHTS),
        "tunable": cd.decentralized_h2(
            late, None, cd.Scenarios({"quick": lag()}), dynamics=shape, requirements=peak, **WEIGHTS
        ),
        "ideal": cd.analyze(late, -(0.5 + 0.2 / cd.s + 0.1 * cd.s), requirements=cd.Integrity(), **WEIGHTS),
        "unstable": cd.analyze(one, [[0]], **WEIGHTS),
        "path": cd.sparsity_path(sys, [[1, 1], [0, 1]], **weights),
    }


@pytest.fixture(scope="module")
def fresh():
    chain = cd.plants.mass_spring_chain(100, groups=1)
    sparse_design = cd.decentralized_h2(chain.sys, chain.structure, chain.uncertainty)
    assert unwrapped(sparse_design).task.plant.is_sparse
    return results() | {"sparse": sparse_design}


def state(result):
    return copyreg.dispatch_table[type(result)](result)[1][2]


def members(results):
    """Yield each controller and analysis, with those of a path."""
    for result in results.values():
        yield from result if isinstance(result, cd.SparsityPath) else [result]


def walk(value, key=""):
    """Yield each value of some plain data, with the keys that lead to it."""
    yield key, value
    if isinstance(value, dict):
        for name, item in value.items():
            yield from walk(item, f"{key}/{name}")
    elif isinstance(value, list):
        for item in value:
            yield from walk(item, key)


def assert_same(left, right, where):
    """Compare records field by field, so that a field which the format forgets is noticed."""
    if sparse.issparse(left):
        assert sparse.issparse(right), where
        assert_array_equal(left.toarray(), right.toarray(), where)
    elif isinstance(left, LoopSet):
        assert_same([left.plants, left.controller], [right.plants, right.controller], where)
    elif dataclasses.is_dataclass(left):
        assert type(left) is type(right), where
        for field in dataclasses.fields(left):
            assert_same(getattr(left, field.name), getattr(right, field.name), f"{where}.{field.name}")
    elif isinstance(left, dict):
        assert list(left) == list(right), where
        assert_same(list(left.values()), list(right.values()), where)
    elif isinstance(left, list | tuple):
        for name, one, other in zip(getattr(left, "_fields", range(len(left))), left, right, strict=True):
            assert_same(one, other, f"{where}.{name}")
    else:
        assert_array_equal(left, right, where)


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


def test_format_2_opens_and_verifies():
    old = pickle.loads((STORED / "format-2.pickle").read_bytes())
    K = old["box"]
    assert (K.name, K.output_labels, K.params) == ("local", ["push", "pull"], {"site": "north"})
    assert_allclose(K.gain, [[4.17467, 0.0], [0.0, 5.19363]], rtol=1e-3)
    assert K.cost_bound == pytest.approx(14.561936, rel=1e-4)
    assert (old["changed"].D.item(), old["changed"].gain.item()) == (-7, pytest.approx(1 + 2**0.5))
    kinds = [old[name].certificate.kind for name in ("hull", "relaxed", "patches", "PI")]
    assert kinds == ["parameter-dependent", "relaxation", "parameter-dependent", "scenarios"]
    # The LQR of the most unstable plant, whose pole is at exp(0.5).
    assert old["patches"].gain.item() == pytest.approx(np.exp(0.5) + (np.e + 1) ** 0.5, rel=0.01)
    kp, ki, kd = (old["PID"].terms[name].item() for name in ("kp", "ki", "kd"))
    assert old["PID"](1j) == pytest.approx(-(ki / 1j + (kp + kd * 1j / (0.5j + 1)) / (0.2j + 1)))
    assert old["PI"].state_labels == ["valve_level_integral"]
    assert "Worst scenario slow" in " ".join(old["PI"].summary().split())
    first, second = old["Order"].stations
    assert (first.nstates, first(1j)) == (1, second(1j))
    assert old["requirements"].met == MET
    assert old["model"].worst_parameters == {"a": 0.5}
    assert old["model"].worst_cost == pytest.approx(10 / (2 * (3 - np.exp(0.5))))
    assert old["unstable"].stable is False
    assert old["path"].links == [3, 2]
    for each in members(old):
        assert each is old["unstable"] or each.certificate.verify()
        assert each.summary()


def test_format_3_opens_and_verifies():
    old = pickle.loads((STORED / "format-3.pickle").read_bytes())
    K, digital = old["tunable"], cd.load(STORED / "format-3.zip")
    assert K.certificate.kind == "frequency" and K(1j) == pytest.approx(-K.values["gain"] * (1 - 1j))
    assert old["integral"].worst_parameters == {"dead": pytest.approx(0.33)}
    assert (old["ideal"].cost_bound, old["ideal"].met) == (np.inf, {cd.Integrity(): True})
    assert old["requirements"].met == MET and old["path"].links == [3, 2]
    for each in members(old):
        assert each is old["unstable"] or each.certificate.verify()
        assert each.summary()
    assert digital.dt == 0.1 and digital.saturated.output(0, [0], np.array([-100.0])) == 2
    assert digital.review.met == {cd.Sensitivity(2): True}


def test_the_newest_stored_file_fills_the_optional_keys(fresh):
    old = pickle.loads(max(STORED.glob("format-*.pickle")).read_bytes())
    assert [*old, "sparse"] == list(fresh)
    data = [*walk([*map(state, old.values())])]
    keys = {key.rpartition("/")[2] for key, _ in data}
    assert keys >= {
        "trees",
        "transposed",
        "W",
        "indptr",
        "stacks",
        "directions",
        "plants",
        "kd",
        "rolloff",
        "history",
    }
    filled = {key.rpartition("/")[2] for key, value in data if isinstance(value, list | dict) and value}
    assert filled >= {"patches", "relaxation", "samples", "verdicts", "changed", "params", "lags"}
    channels = {
        value[0]
        for key, value in data
        if key.endswith("channel") and isinstance(value, list) and isinstance(value[0], str)
    }
    assert channels == {"performance", "poles", "output", "signal", "between", "outage"}


def test_the_stored_form_is_plain_data(fresh):
    for key, value in walk([*map(state, fresh.values())]):
        assert type(value) in (dict, list, str, int, float, bool, type(None), np.ndarray), key
        assert not isinstance(value, np.ndarray) or value.dtype.kind in "biufc", key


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
    assert fresh["requirements"].met == MET
    again = pickle.loads(pickle.dumps(fresh))
    assert [*map(repr, again.values())] == [*map(repr, fresh.values())]
    for before, after in zip(members(fresh), members(again), strict=True):
        assert type(after) is type(before)
        assert_same(unwrapped(before), unwrapped(after), type(before).__name__)
        assert before is fresh["unstable"] or after.certificate.verify()
    assert again["model"].margins == fresh["model"].margins


def test_a_later_format_is_refused(fresh, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(stored, "VERSION", stored.VERSION + 1)
        data = pickle.dumps(fresh["box"])
    with pytest.raises(ValueError, match=r"Controller was stored in format \d+ by a later release.*upgrade"):
        pickle.loads(data)


def places(value):
    """Yield each container of some plain data, with each of its keys."""
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(min(len(value), 9)):
            yield value, key
            if key != "history":
                yield from places(value[key])


def damages(value):
    yield from (None, "text", -1, [], 2**40)
    if isinstance(value, list):
        yield from (value[:-1], value + value[-1:])
    if isinstance(value, float):
        yield from (value / 2, np.nan)
    if isinstance(value, np.ndarray) and value.size and value.ndim:
        yield from (
            value[:-1],
            value[..., :1],
            value[None],
            np.zeros_like(value),
            -value,
            value + 10**6,
            value + 0j,
        )
        yield from (value.real.astype(np.float32), np.ones(value.shape, np.int8), value + np.nan)


def test_damaged_data_is_refused_or_verifies_only_what_is_true(fresh):
    rng, outcomes = np.random.default_rng(0), []
    for name, result in fresh.items():
        restore, (version, kind, data) = copyreg.dispatch_table[type(result)](result)
        data = copy.deepcopy(data)
        cases = [(owner, key, damage) for owner, key in places(data) for damage in damages(owner[key])]
        for index in rng.permutation(len(cases))[: 5 if name == "sparse" else DAMAGES]:
            owner, key, damage = cases[index]
            whole, owner[key] = owner[key], damage
            try:
                loaded = restore(version, kind, data)
            except ValueError as error:
                assert "is damaged" in str(error)
                outcomes.append("refused")
            else:
                for each in members({name: loaded}):
                    outcomes.append(each.certificate is not None and each.certificate.verify())
                    assert not outcomes[-1] or is_true(each), (name, key, damage)
            owner[key] = whole
    assert set(outcomes) == {"refused", True, False}


def is_true(result):
    """Whether the bound holds at a plant of the set that was loaded, by scipy's Lyapunov solvers."""
    loops = unwrapped(result.certificate).loops
    if not loops.has_vertices:
        X, B, C, _ = LoopSet(loops.plants.approximated(8), loops.controller).hulls[0].mean(False)
        return (
            0
            <= np.trace(C @ linalg.solve_continuous_lyapunov(X, -B @ B.T) @ C.T)
            <= 1.0001 * result.cost_bound
        )
    X, B, C, D = loops.hulls[0].mean(False) if loops.hulls[0].is_box else loops.pieces[0].net().pick(0)
    if loops.discrete:
        W = linalg.solve_discrete_lyapunov(X + np.eye(len(X)), B @ B.T)
    else:
        W = linalg.solve_continuous_lyapunov(X, -B @ B.T)
    return 0 <= np.trace(C @ W @ C.T + D @ D.T) <= result.cost_bound * (1 + 1e-9)


@pytest.mark.parametrize("key", ["indices", "indptr"])
@pytest.mark.parametrize("index", [-1, 10**6])
def test_sparse_indices_out_of_range_are_refused(fresh, key, index):
    data = copy.deepcopy(state(fresh["box"]))
    data["record"]["task"]["set"]["directions"][key][1] = index
    with pytest.raises(ValueError, match="stored Controller is damaged: expected indices"):
        _storage.restore(stored.VERSION, "Controller", data)


if __name__ == "__main__":
    kept = results()
    (STORED / f"format-{stored.VERSION}.pickle").write_bytes(pickle.dumps(kept, protocol=4))
    cd.save(
        kept["tunable"].discretize(0.1, limits={"valve": (-1, 2)}), STORED / f"format-{stored.VERSION}.zip"
    )
