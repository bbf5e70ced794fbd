"""The Controller as a python-control system, and what results say about themselves."""

import copy
import pickle
import re
from dataclasses import replace
from html.parser import HTMLParser

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import control_decentral as cd

A, STATES, CONTROLS = np.array([[0.5, 0.2], [0.3, 1.1]]), ["left", "right"], ["f", "g"]
BOX = cd.Box.relative(A=0.05)


def carts(dt=0, states=STATES, A=A):
    return ct.ss(A, np.eye(2), np.eye(2), 0, dt=dt, states=states, inputs=CONTROLS, outputs=states)


def design(sys=None, uncertainty=BOX, mask=((1, 0), (1, 1)), **options):
    return cd.decentralized_h2(carts() if sys is None else sys, mask, uncertainty, Q=1, R=1, **options)


def words(result):
    return " ".join(result.summary().split())


@pytest.fixture(scope="module", params=[0, None, True, 0.1])
def loop(request):
    sys = carts(request.param)
    return sys, design(sys, name="local")


def test_the_time_base_is_passed_through(loop):
    sys, K = loop
    for each in (K, K.closed_loop(), K.copy(), pickle.loads(pickle.dumps(K))):
        assert repr(each.dt) == repr(sys.dt)
    assert ("discrete time" in K.summary()) == bool(sys.dt)


def test_every_way_to_connect_it_gives_the_same_loop(loop):
    sys, K = loop
    both = ct.ss(A, np.hstack([np.eye(2)] * 2), np.vstack([np.eye(2)] * 2), 0, dt=sys.dt)
    for closed in (
        K.closed_loop(),
        ct.feedback(sys, K, sign=1),
        ct.feedback(sys, -K),
        K.feedback(sys, sign=1),
        both.lft(K),
        ct.interconnect([sys, K], inputs=CONTROLS, outputs=STATES),
        ct.create_statefbk_iosystem(sys, K.gain)[1],
        ct.create_statefbk_iosystem(sys, K)[1].linearize(0, 0),
    ):
        assert_allclose(closed.A, A - K.gain)


def test_arithmetic_and_indexing_give_plain_systems(loop):
    _, K = loop
    D = -K.gain
    for result, expected in (
        (-K, -D),
        (2 * K, 2 * D),
        (K / 2, D / 2),
        (K + K, 2 * D),
        (K - np.eye(2), D - np.eye(2)),
        (A * K, A @ D),
        (K * K, D @ D),
        (K**2, D @ D),
        (K["g", "left"], D[1:, :1]),
        (K[0, :], D[:1]),
        (ct.ss(K), D),
    ):
        assert type(result) is ct.StateSpace
        assert_allclose(result.D, expected)


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda K: K.copy("mine"), lambda K: pickle.loads(pickle.dumps(K))]
)
def test_a_copy_keeps_the_names_and_the_proof_and_stands_alone(duplicate):
    K = design()
    K.update_names(name="mine", inputs=["p", "q"], outputs=["r", "s"])
    other = duplicate(K)
    assert type(other) is cd.Controller
    assert (other.name, other.input_labels, other.output_labels) == ("mine", ["p", "q"], ["r", "s"])
    assert other.summary() == K.summary()
    assert other.certificate.verify()
    other.D[:] = 0
    assert_array_equal(K.D, -K.gain)
    assert_array_equal(other.output(0, [], [1, 1]), 0)


def test_a_changed_D_is_copied_and_not_passed_off_as_certified():
    K = design()
    assert "changed" not in K.summary()
    K.D[0, 0] = 7
    assert K.copy().D[0, 0] == 7
    assert "D was changed" in words(K.copy())


def test_closed_loop_of_another_plant(loop):
    sys, K = loop
    closed = K.closed_loop(carts(sys.dt, A=0.95 * A))
    assert_allclose(closed.A, 0.95 * A - K.gain)
    assert closed.state_labels == STATES
    with pytest.raises(ct.ControlDimension, match="plant has"):
        K.closed_loop(ct.rss(3, 2, 2))
    with pytest.raises(ValueError, match="plant has dt"):
        K.closed_loop(carts(0 if sys.dt else 0.5))


def test_the_summary_holds_the_gain_and_how_it_was_found():
    K = design()
    rows = [line.split() for line in K.summary().splitlines()[2:5]]
    assert rows[:2] == [STATES, ["f", f"{K.gain[0, 0]:.4g}", "."]]
    for phrase in (
        K.certificate.guarantee,
        "certificate: vertices",
        "Disturbances w one on every state",
        "Controls u f, g",
        f"solved in {K.solution.iterations} iterations",
        "sign=1",
    ):
        assert phrase in words(K)
    assert "local optimum" not in words(K)
    assert str(K) == repr(K) == K.summary()
    K.repr_format = "info"
    assert repr(K.copy("short")).startswith("<Controller short: ['left', 'right'] ->")


def test_no_printed_bound_is_below_the_proved_one():
    for size in np.linspace(0.01, 0.2, 8):
        K = design(uncertainty=cd.Box.relative(A=size))
        cost, norm = map(float, re.search(r"Cost bound (\S+) \(H2 norm (\S+)\)", words(K)).groups())
        assert K.cost_bound <= cost <= K.cost_bound * 1.00002
        assert K.h2_bound <= norm <= K.h2_bound * 1.00002


def test_the_summary_says_where_the_gain_comes_from():
    assert "the gain comes from the Riccati equation" in words(design(None, None, np.ones((2, 2))))
    assert "local optimum" in words(design(refine=True))
    mixed = ct.ss(A, np.eye(2), [[1, 0.3], [0.2, 1]], 0)
    searched = words(design(mixed, None, np.eye(2), nmeas=2, refine=True))
    assert "comes from a local search" in searched
    assert "u = -K y" in searched
    record = design()._record
    stalled = cd.Controller(
        record._replace(solution=replace(record.solution, status=cd.conic.Status.STALLED))
    )
    assert re.search("not converged.*STALLED.*may be above the convex optimum", words(stalled))


def test_parameters_are_said_to_be_probed_and_the_worst_is_named():
    tank = cd.plants.quadruple_tank()
    K = cd.decentralized_h2(tank.sys, tank.structure, tank.uncertainty)
    report = cd.analyze(tank.sys, K, tank.uncertainty)
    for result in (K, report):
        assert re.search(r"probed at \d+ points, not proved", words(result))
        assert "Disturbances w inflow1, inflow2, inflow3, inflow4" in words(result)
    for phrase in (
        "certified stable",
        f"gamma1 = {report.worst_parameters['gamma1']:.4g}",
        f"Worst cost found {report.worst_cost:.6g}",
        f"Nominal cost {report.nominal_cost:.6g}",
        f"Centralized cost {report.centralized_cost:.6g}",
    ):
        assert phrase in words(report)
    assert repr(report) == report.summary()


def test_a_large_summary_is_short_and_names_the_relaxation():
    chain = cd.plants.mass_spring_chain(20)
    K = cd.decentralized_h2(chain.sys, chain.structure, cd.Box.relative(A=0.01))
    lines = K.summary().splitlines()
    assert len(lines) < 35
    assert max(map(len, lines)) <= 100
    assert all(phrase in words(K) for phrase in ("certificate: relaxation", "force20", "and 12 more", "..."))


def test_an_analysis_without_a_certificate_claims_nothing():
    unstable = cd.analyze(carts(), np.zeros((2, 2)), BOX, Q=1, R=1)
    assert "a plant was found whose loop is not stable" in words(unstable)
    # Every mix of these two is stable, but switching between them is not.
    first, second = (ct.ss([[-0.1, a], [-b, -0.1]], [[0], [1]], np.eye(2), 0) for a, b in ((1, 4), (4, 1)))
    unknown = cd.analyze(first, [[0, 0]], [second], Q=1, R=1)
    assert "neither certified nor refuted" in words(unknown)
    for report in (unstable, unknown):
        assert "Cost bound None" in words(report)
        assert "Guarantee" not in words(report)


def test_a_path_prints_one_row_a_controller():
    path = cd.sparsity_path(carts(), np.ones((2, 2)), Q=1, R=1)
    rows = np.array([line.split()[:4] for line in repr(path).splitlines()[3:]], dtype=float)
    assert_array_equal(rows[:, 1], path.links)
    assert (rows[:, 3] >= path.cost_bounds).all()
    assert_allclose(rows[:, 3], path.cost_bounds, rtol=2e-5)
    assert "0 certified controllers" in repr(path[:0])
    assert path._repr_html_().count("<tr>") == len(path) + 1


def test_html_shows_every_label_as_text():
    labels = ["<script>a</script>", "b&amp;<i>"]
    sys = ct.ss(A, np.eye(2), np.eye(2), 0, states=labels, inputs=["<u>", "<b>"])
    K = design(sys, name="<em>")
    assert K._repr_markdown_() == K._repr_html_()
    assert K._repr_latex_() is None
    for result, expected in ((K, [*labels, "<em>"]), (cd.analyze(sys, K, BOX), labels)):
        parser, tags, text = HTMLParser(), set(), []
        parser.handle_starttag, parser.handle_data = lambda tag, _, tags=tags: tags.add(tag), text.append
        parser.feed(result._repr_html_())
        assert tags == {"div", "strong", "table", "tr", "th", "td"}
        assert all(label in "".join(text) for label in [*expected, "<u>, <b>"])
