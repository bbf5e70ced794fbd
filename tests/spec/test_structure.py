import pickle

import control as ct
import networkx as nx
import numpy as np
import pytest
from control import ControlDimension
from numpy.testing import assert_array_equal
from scipy import sparse

from control_decentral import Structure
from control_decentral._spec.structure import link_labels, tie_labels

MASK = [[1, 1, 0], [0, 0, 1]]
PATH = np.eye(4, k=1) + np.eye(4, k=-1)


@pytest.mark.parametrize(
    "structure",
    [
        MASK,
        np.array(MASK, bool),
        np.asfortranarray(MASK, float),
        sparse.csr_array(MASK),
        sparse.coo_matrix(MASK),
        {"f": ["a", "b"], "g": ["c"]},
        {"g": "c", "f": {"b", "a"}},
        Structure(MASK),
        Structure.blocks(states=[2, 1], inputs=[1, 1]),
        Structure.blocks(states=[2, 1], inputs=1),
        Structure.from_graph(np.zeros((2, 2)), [2, 1], 1),
        Structure.from_graph(nx.path_graph(2), [2, 1], 1, hops=0),
    ],
)
def test_spellings_agree(design, plant, structure):
    task = design(plant(), structure)
    assert_array_equal(task.mask, np.array(MASK, bool), strict=True)
    assert task.layout.controls == (1, 2) and task.groups is None


def test_overlaps_and_empty_rows_and_columns(design, plant):
    task = design(plant(), {"d": ["a", "b"], "f": ["b"], "g": []}, Q=1, R=1)
    assert_array_equal(task.mask, [[1, 1, 0], [0, 1, 0], [0, 0, 0]])


@pytest.mark.parametrize("hops", [0, 1, 2, 9])
@pytest.mark.parametrize("graph", [PATH, -0.3 * PATH, sparse.csr_array(PATH), nx.path_graph("wxyz")])
def test_hops(graph, hops):
    near = abs(np.subtract.outer(range(4), range(4))) <= hops
    assert_array_equal(Structure.from_graph(graph, 2, 1, hops).mask, np.kron(near, [[1, 1]]))


def test_an_edge_points_from_the_reader():
    graph = nx.DiGraph([("b", "a")])
    assert_array_equal(Structure.from_graph(graph, 1, 1).mask, [[1, 1], [0, 1]])
    assert Structure.from_graph(nx.to_numpy_array(graph), 1, 1) == Structure.from_graph(graph, 1, 1)


def test_nodes_without_controls_or_states():
    assert_array_equal(Structure.blocks([1, 2, 0], [1, 0, 1]).mask, [[1, 0, 0], [0, 0, 0]])


def test_combining():
    first, second = Structure(MASK), np.array([[0, 1, 1], [0, 0, 0]])
    assert first | second == second | first == Structure([[1, 1, 1], [0, 0, 1]])
    assert first & second == second & first == Structure([[0, 1, 0], [0, 0, 0]])
    assert (Structure(MASK, [[2], [1, 0]]) | first).lyapunov_groups == ((0, 1), (2,))
    with pytest.raises(ControlDimension, match="shapes"):
        first | [[1, 1, 1]]
    with pytest.raises(ValueError, match="different lyapunov_groups"):
        Structure(MASK, [[0, 1], [2]]) & Structure(MASK, [[0], [1, 2]])


def test_a_structure_is_a_value():
    source = np.array(MASK, bool)
    structure = Structure(source)
    source[:] = False
    assert len({structure, Structure(MASK), pickle.loads(pickle.dumps(structure))}) == 1
    assert structure != Structure(MASK, [[0, 1, 2]])
    with pytest.raises(ValueError, match="read-only"):
        structure.mask[0, 0] = False


def test_large_grid_is_abridged():
    lines = str(Structure.blocks([2] * 100, 1)).splitlines()
    assert lines[0] == "Structure: 200 of 20000 entries free" and len(lines) == 15
    assert lines[-1].split() == ["u[99]", *"." * 10, "x", "x"]


@pytest.mark.parametrize(
    "structure, links",
    [
        (MASK, [[0, 1, -1], [-1, -1, 2]]),
        (Structure.blocks([2, 1], 1), [[0, 0, -1], [-1, -1, 1]]),
        (Structure.blocks([2, 1], 1) | [[0, 0, 0], [1, 1, 0]], [[0, 0, -1], [1, 1, 2]]),
        (Structure.blocks([2, 1], 1) | [[0, 0, 0], [1, 0, 0]], [[0, 1, -1], [2, -1, 3]]),
    ],
)
def test_whole_blocks_are_links(design, plant, structure, links):
    task, links = design(plant(), structure), np.array(links)
    assert_array_equal(task.mask, links >= 0)
    assert_array_equal(task.links, links[task.mask])


def test_lyapunov_groups_become_labels(design, plant):
    assert_array_equal(design(plant(), Structure(MASK, [[1], [2, 0]])).groups, [0, 1, 0])


@pytest.mark.parametrize(
    "structure, error, words",
    [
        (np.transpose(MASK), ControlDimension, r"structure has shape \(3, 2\).*transposed"),
        (np.ones((4, 3)), ControlDimension, "at most 3 rows"),
        ([[1, 1]], ControlDimension, "set nmeas=2"),
        (np.ones((1, 2, 3)), ControlDimension, "structure has shape"),
        ([], ControlDimension, "structure has shape"),
        ([[1, 1, 0], [1]], ControlDimension, "different lengths"),
        ([[1, 0.5, 0]], ValueError, r"only 0 and 1.*\(0, 1\) is 0.5"),
        ([[1, np.nan, 0]], ValueError, "only 0 and 1"),
        ([[1, 1j, 0]], ValueError, "complex"),
        (None, TypeError, "structure must be"),
        ("diagonal", TypeError, "structure must be"),
        ([["a", "b"], ["c", "a"]], TypeError, "structure must be"),
        ({}, ValueError, "structure is empty"),
        ({"F": ["a"]}, ValueError, "'F', which is not an input.*Did you mean 'f'"),
        ({"f": ["speed"]}, ValueError, "'speed', which is not a state.*'a', 'b', 'c'"),
        ({"f": [0]}, ValueError, "names 0, which is not a state"),
        ({"f": None}, TypeError, r"use \[\]"),
        (Structure(MASK, [[0, 1]]), ControlDimension, "hold 2 states, but sys has 3"),
    ],
)
def test_bad_structure(design, plant, structure, error, words):
    with pytest.raises(error, match=words):
        design(plant(), structure)


def test_with_nmeas_names_are_measurements(design):
    sys = ct.ss(-1, 1, 1, 0, states=["x"], inputs=["u"], outputs=["y"])
    with pytest.raises(ValueError, match="'x', which is not a measurement"):
        design(sys, {"u": ["x"]}, nmeas=1, Q=1, R=1)


@pytest.mark.parametrize(
    "build, error, words",
    [
        (lambda: Structure(MASK, [0, 0, 1]), TypeError, "lists of state indices"),
        (lambda: Structure(MASK, [["a"]]), TypeError, "index in lyapunov_groups"),
        (lambda: Structure(MASK, [[0, 1], [1, 2]]), ValueError, "state 1 twice"),
        (lambda: Structure(MASK, [[0], [2]]), ValueError, "leaves out state 1"),
        (lambda: Structure(MASK, [[0, 1, 2], []]), ValueError, "empty group"),
        (lambda: Structure.blocks([2, 1], [1, 1, 1]), ControlDimension, "states has shape"),
        (lambda: Structure.blocks([2, -1], 1), ValueError, "states must be counts"),
        (lambda: Structure.blocks([2, 1], 0.5), ValueError, "inputs must be counts"),
        (lambda: Structure.blocks([], []), ValueError, "must be counts"),
        (lambda: Structure.from_graph(MASK, 1, 1), ControlDimension, "adjacency has shape"),
        (lambda: Structure.from_graph(nx.Graph(), 1, 1), ControlDimension, "adjacency has shape"),
        (lambda: Structure.from_graph([[np.nan]], 1, 1), ValueError, "adjacency has NaN"),
        (lambda: Structure.from_graph(PATH, 1, 1, hops=-1), ValueError, "hops"),
    ],
)
def test_bad_construction(build, error, words):
    with pytest.raises(error, match=words):
        build()


def test_a_dict_of_names_is_sent_to_the_design():
    with pytest.raises(TypeError, match="pass the dict itself"):
        Structure({"pump": ["level"]})


def test_shared_blocks_tie_those_of_equal_shape():
    structure = Structure.blocks([2, 1, 2, 0], [1, 1, 1, 1], shared=True)
    ties = [[1, 2, 0, 0, 0], [0, 0, 0, 0, 0], [0, 0, 0, 1, 2], [0, 0, 0, 0, 0]]
    assert_array_equal(structure.ties, ties)
    assert_array_equal(tie_labels(structure), ties)
    assert_array_equal(link_labels(structure)[structure.mask], [0, 0, 1, 0, 0])
    assert_array_equal(Structure.blocks([2, 2], 2, shared=True).ties, np.kron(np.eye(2), [[1, 2], [3, 4]]))
    assert Structure.blocks([2, 1], 1, shared=True) == Structure.blocks([2, 1], 1)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, lambda ties: np.array(ties, np.float16)])
def test_ties_are_compared_by_what_they_tie(form):
    structure = Structure(MASK, ties=form([[7, 3, 0], [0, 0, 7]]))
    assert_array_equal(structure.ties, [[7, 3, 0], [0, 0, 7]])
    assert_array_equal(tie_labels(structure), [[1, 0, 0], [0, 0, 1]])
    assert_array_equal(link_labels(structure), [[0, 1, -1], [-1, -1, 0]])
    same = Structure(MASK, ties=[[1, 0, 0], [0, 0, 1]])
    assert len({structure, same, pickle.loads(pickle.dumps(structure))}) == 1
    assert structure not in (Structure(MASK), Structure(MASK, ties=[[1, 1, 0], [0, 0, 0]]))


def test_a_label_on_one_entry_ties_nothing():
    assert tie_labels(Structure(MASK, ties=[[1, 2, 0], [0, 0, 3]])) is None
    assert Structure(MASK, ties=np.zeros((2, 3))).ties is None


def test_ties_survive_combining():
    left, right = Structure([[1, 1, 0]], ties=[[1, 1, 0]]), Structure([[0, 1, 1]], ties=[[0, 5, 5]])
    assert_array_equal((left | right).ties, [[1, 1, 1]])
    assert_array_equal((left | [[0, 0, 1]]).ties, [[1, 1, 0]])
    assert_array_equal(((left | right) & [[1, 0, 1]]).ties, [[1, 0, 1]])
    assert (left & right).ties is None


@pytest.mark.parametrize(
    "ties, error, words",
    [
        ([[1, 0, 1], [0, 0, 0]], ValueError, r"ties.*\(0, 2\).*outside the mask"),
        ([[1, -1, 0], [0, 0, 1]], ValueError, "ties has the label -1"),
        ([[1, 0.5, 0], [0, 0, 1]], ValueError, "ties has the label 0.5"),
        ([[1, np.nan, 0], [0, 0, 1]], ValueError, "ties has the label nan"),
        ([[1, np.inf, 0], [0, 0, 1]], ValueError, "ties has the label inf"),
        ([[1, 1]], ControlDimension, r"ties has shape \(1, 2\)"),
        ("all", TypeError, "ties must be"),
    ],
)
def test_bad_ties(ties, error, words):
    with pytest.raises(error, match=words):
        Structure(MASK, ties=ties)
