from fractions import Fraction

import control as ct
import numpy as np
import pandas as pd
import pytest
import sympy
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from control_decentral import Box, Structure, analyze, decentralized_h2, with_delays
from control_decentral._base.checks import finite
from control_decentral._base.labelled import aligned
from control_decentral._read.pattern import read_structure
from control_decentral._read.weights import missing_weight, read_cost

STATES, CONTROLS = ["a", "b", "c"], ["f", "g"]
SYS = ct.ss(np.eye(3, k=1) - np.eye(3), np.tri(3), np.eye(3), 0, states=STATES, inputs=["f", "d", "g"])
MASK, TIES = np.array([[1, 1, 0], [0, 0, 1]]), np.array([[1, 0, 0], [0, 0, 1]])


def shuffled(values, rows=CONTROLS, columns=STATES):
    return pd.DataFrame(values, rows, columns).iloc[::-1, np.roll(np.arange(len(columns)), 1)]


def read(structure):
    return read_structure(structure, SYS, None, 0)


def test_tables_and_series_are_put_in_order():
    values = np.arange(6).reshape(2, 3)
    assert_array_equal(aligned(shuffled(values), "N", CONTROLS, STATES), values)
    assert_array_equal(aligned(shuffled(values).convert_dtypes(), "N", CONTROLS, STATES), values)
    assert_array_equal(aligned(pd.DataFrame(values, columns=[*"cab"]), "N", CONTROLS, STATES)[0], [1, 2, 0])
    assert_array_equal(aligned(pd.Series({"g": 1, "f": 2}), "R", CONTROLS), [2, 1])
    assert_array_equal(aligned(pd.Series({"g": 1, "f": 2}), "N", ["x"], CONTROLS), [2, 1])
    assert_array_equal(
        aligned(pd.DataFrame(np.diag([1, 2]), columns=["g", "f"]), "R", CONTROLS), np.diag([2, 1])
    )
    for plain in [1, 2], 3.0, values, pd.DataFrame(values), pd.Series([1, 2]), sparse.eye_array(2):
        assert aligned(plain, "R", CONTROLS) is plain


@pytest.mark.parametrize(
    "value, words",
    [
        (pd.Series(1, ["a", "B", "c"]), "N has the label 'B'.*Did you mean 'b'"),
        (pd.Series(1, ["a", "b"]), "N lacks the label 'c'"),
        (pd.Series(1, [*"abca"]), "N has the label 'a' 2 times"),
        (pd.Series(1, [2, 0, 1]), "N has the label 2.*without labels"),
        (pd.DataFrame(1, STATES, ["f", "h"]), "N has the column 'h'"),
        (pd.DataFrame(1, CONTROLS, STATES), "N looks transposed"),
    ],
)
def test_bad_labels(value, words):
    with pytest.raises(ValueError, match=words):
        aligned(value, "N", STATES, CONTROLS)


def test_weights_gain_and_structure_go_by_their_labels():
    Q, N = np.diag([1, 2, 3]) + 0.1, 0.1 * MASK.T
    plain = decentralized_h2(SYS, {"f": ["a", "b"], "g": ["c"]}, Q=Q, R=[1, 5], N=N)
    weights = {"Q": shuffled(Q, STATES), "R": pd.Series({"g": 5, "f": 1}), "N": shuffled(N, STATES, CONTROLS)}
    assert_array_equal(decentralized_h2(SYS, shuffled(MASK), **weights).gain, plain.gain)
    assert analyze(SYS, shuffled(plain.gain), **weights).nominal_cost == pytest.approx(
        analyze(SYS, plain).nominal_cost
    )


@pytest.mark.parametrize(
    "structure",
    [
        Structure(shuffled(MASK), ties=shuffled(TIES).to_numpy()),
        Structure(shuffled(MASK), ties=pd.DataFrame(TIES, CONTROLS, STATES)),
        Structure(shuffled(TIES), ties=shuffled(TIES)) | pd.DataFrame(MASK, CONTROLS, STATES),
        pd.DataFrame(MASK, CONTROLS, STATES) & Structure(shuffled(1 + 0 * MASK), ties=shuffled(TIES)),
        Structure(MASK, ties=TIES) | pd.DataFrame(MASK, CONTROLS, STATES),
    ],
)
def test_labels_survive_ties_and_combining(structure):
    found, controls = read(structure)
    assert controls == (0, 2)
    assert_array_equal(found.mask, MASK)
    assert_array_equal(found.ties, TIES)


@pytest.mark.parametrize(
    "structure, words",
    [
        (Structure(MASK) | shuffled(MASK), "label both parts"),
        (shuffled(MASK).T, "structure looks transposed"),
        (shuffled(MASK).rename(index={"f": "F"}), "structure names 'F'.*Did you mean 'f'"),
        (shuffled(MASK).drop(columns="b"), "structure lacks the column 'b'"),
        (shuffled(MASK, ["f", "f"]), "structure has the row 'f' 2 times"),
    ],
)
def test_bad_labels_of_a_structure(structure, words):
    with pytest.raises(ValueError, match=words):
        read(structure)


@pytest.mark.parametrize("nodes", [["p", "q", "r"], [0, 1, 2], [2, 0, 1]])
def test_the_columns_of_an_adjacency_follow_its_rows(nodes):
    table = pd.DataFrame(np.eye(3, k=1), nodes, nodes).iloc[:, [1, 2, 0]]
    counts = pd.Series([1, 2, 3], nodes).iloc[::-1]
    assert Structure.from_graph(table, counts, 1) == Structure.from_graph(np.eye(3, k=1), [1, 2, 3], 1)


def test_delays_go_by_their_labels():
    G = ct.tf([[[1]] * 3] * 2, [[[1, 1]] * 3] * 2, inputs=STATES, outputs=CONTROLS)
    assert_array_equal(with_delays(G, shuffled(MASK))(1j), with_delays(G, MASK)(1j))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "form",
    [
        sympy.Matrix,
        lambda rows: sympy.Matrix(rows) * sympy.Rational(1, 3) * 3.0,
        lambda rows: [[Fraction(entry) for entry in row] for row in rows],
        np.ma.array,
        lambda rows: np.matrix(rows),
        *(lambda rows, kind=kind: np.array(rows, kind) for kind in (object, "f2", ">f8", ">i4", "g")),
    ],
)
def test_any_kind_of_number_is_read(form):
    assert_array_equal(finite(form([[2, 1], [1, 3]]), "Q"), np.array([[2.0, 1], [1, 3]]), strict=True)
    assert Structure(form(MASK.tolist()), ties=form(TIES.tolist())) == Structure(MASK, ties=TIES)


@pytest.mark.parametrize(
    "value, error, words",
    [
        (sympy.diag(sympy.Symbol("q"), 1), ValueError, "Q holds the symbols 'q'"),
        (sympy.diag(sympy.I, 1), ValueError, "Q has complex"),
        (np.ma.array([1, 2], mask=[0, 1]), ValueError, "Q has masked entries"),
        ([1, 10**400], ValueError, "Q has entries too large"),
        ([1, None], TypeError, "Q must be an array of real numbers"),
        (np.array([1, "2"], object), TypeError, "Q must be an array of real numbers"),
    ],
)
def test_what_is_no_number_is_refused(value, error, words):
    with pytest.raises(error, match=words):
        finite(value, "Q")


def test_the_roots_of_large_weights_stay_sparse():
    states, controls = [f"x{i}" for i in range(400)], [f"u{i}" for i in range(200)]
    cost = read_cost(4, np.arange(200), None, states, controls)
    assert isinstance(cost.C, sparse.csr_array) and isinstance(cost.D, sparse.csr_array)
    assert_allclose((cost.C.T @ cost.C).diagonal(), 4)
    assert "the control 'u0'" in missing_weight(cost.D, None, controls)
    assert missing_weight(cost.D[:, 1:], None, controls[1:]) is None
    assert "a combination" in missing_weight(cost.D[:, [1, 1]], None, CONTROLS)


@pytest.mark.parametrize("inputs", [None, ["q", "p"]])
def test_labels_go_by_position_where_the_signals_have_no_names(inputs):
    sys = ct.ss([[1, 0.5], [0.5, 2]], [[1, 0], [0.3, 2]], np.eye(2), 0, inputs=inputs or 2)
    rows = slice(None, None, -1 if inputs else 1)

    def table(matrix, index="pq", columns="ab"):
        return pd.DataFrame(matrix, list(index), list(columns))

    mask, Q, R, spread = np.triu(np.ones((2, 2), int)), np.diag([1.0, 3]), np.array([1.0, 2]), np.eye(2) / 9
    plain = decentralized_h2(sys, mask, Box.relative(A=spread), Q=Q, R=R)
    box, weights = Box.relative(A=table(spread, "ab")), pd.Series(R[rows], ["p", "q"])
    labelled = decentralized_h2(sys, table(mask[rows]), box, Q=table(Q, "ab"), R=weights)
    assert labelled.cost_bound == pytest.approx(plain.cost_bound)
    reports = (analyze(sys, gain, Q=Q, R=R) for gain in (plain.gain, table(plain.gain[rows])))
    assert next(reports).cost_bound == next(reports).cost_bound
