"""`save` and `load`."""

import json
import pickle
import random
import zipfile

import control as ct
import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

import control_decentral as cd
from control_decentral._results.stored.archive import DOCUMENT

CARTS, BOX = ct.ss([[1, 0.5], [0.5, 2]], np.eye(2), np.eye(2), 0), cd.Box.relative(A=0.1)


@pytest.fixture(scope="module")
def K():
    return cd.decentralized_h2(CARTS, np.eye(2), BOX, Q=1, R=1, requirements=cd.DecayRate(0.1), name="carts")


def test_each_kind_of_result_comes_back_whole(K, tmp_path):
    path = tmp_path / "result"
    for result in K, cd.analyze(CARTS, K, BOX), cd.sparsity_path(CARTS, np.ones((2, 2)), Q=1, R=1):
        cd.save(result, path)
        back = cd.load(path)
        assert repr(back) == repr(result) and type(back) is type(result)
    cd.save(K.discretize(0.01), str(path))
    assert cd.load(path).dt == 0.01 and list(tmp_path.iterdir()) == [path]


def test_a_failed_save_leaves_the_old_file(K, tmp_path):
    path, odd = tmp_path / "result", K.copy()
    cd.save(K, path)
    odd.params = {"callback": print}
    for result in odd, CARTS:
        with pytest.raises(TypeError, match="result"):
            cd.save(result, path)
    assert cd.load(path).certificate.verify() and list(tmp_path.iterdir()) == [path]


def test_foreign_and_oversized_files_are_refused(K, tmp_path):
    path = tmp_path / "result"
    for write in lambda file: file.write(pickle.dumps(K)), lambda file: np.savez(file, A=np.eye(2)):
        with open(path, "wb") as file:
            write(file)
        with pytest.raises(ValueError, match="no file that save has written"):
            cd.load(path)
    cd.save(K, path)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("filling", bytes(10**7))
    with pytest.raises(ValueError, match="memory_limit"):
        cd.load(path, settings=cd.Settings(memory_limit=5e6))


def leaves(data):
    for key, value in data.items() if isinstance(data, dict) else enumerate(data):
        yield data, key
        if isinstance(value, dict | list):
            yield from leaves(value)


def altered(members, rng):
    """Change one value of the document, or one byte of an array. The archive's checksums stay right."""
    members, name = dict(members), rng.choice([DOCUMENT, rng.choice(list(members))])
    if name == DOCUMENT:
        document = json.loads(members[name])
        holder, key = rng.choice(list(leaves(document)))
        holder[key] = rng.choice([None, -1, 0, 0.5, 10**12, 1e308, "0", "|O", [], [[]], {}, True])
        members[name] = json.dumps(document)
    elif members[name]:
        members[name] = bytearray(members[name])
        members[name][rng.randrange(len(members[name]))] = rng.randrange(256)
    return members


def test_a_changed_file_is_refused_or_tells_the_truth(K, tmp_path):
    path, rng, outcomes = tmp_path / "result", random.Random(0), set()
    cd.save(K, path)
    whole = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for trial in range(240):
        if trial % 3:
            with zipfile.ZipFile(path, "w") as archive:
                for item in altered(members, rng).items():
                    archive.writestr(*item)
        else:
            place = rng.randrange(len(whole))
            path.write_bytes(whole[:place] + rng.randbytes(1) + whole[place + rng.choice([1, 1, 50]) :])
        try:
            back = cd.load(path)
        except ValueError:
            outcomes.add("refused")
            continue
        outcomes.add(verified := back.certificate.verify())
        if verified and not back.dt:
            loop = back.closed_loop()
            cost = np.trace(loop.C @ solve_continuous_lyapunov(loop.A, -loop.B @ loop.B.T) @ loop.C.T)
            assert loop.poles().real.max() < 0 and cost <= back.cost_bound
    assert outcomes == {"refused", True, False}
