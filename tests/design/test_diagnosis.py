"""A design that fails says why, in the user's own names."""

import re
from dataclasses import replace
from functools import partial

import control as ct
import numpy as np
import pytest

import control_decentral as cd

with_and_without_refinement = pytest.mark.parametrize("refine", [False, True])


def named(A, B, dt=0):
    inputs = ["pump", "valve"][: np.shape(B)[1]]
    return ct.ss(A, B, np.eye(2), 0, dt, states=["level", "heat"], inputs=inputs)


def failure(*arguments, **options):
    with pytest.raises(cd.InfeasibleError) as caught:
        cd.decentralized_h2(*arguments, Q=1, R=1, **options)
    return caught.value


@with_and_without_refinement
@pytest.mark.parametrize(("dt", "pole"), [(0, "s = 2"), (0.1, "z = 2")])
def test_a_mode_that_no_control_reaches(refine, dt, pole):
    text = str(failure(named([[0.5, 1], [0, 2]], [[1], [0]], dt), [[1, 1]], refine=refine))
    assert "No controller can stabilize the nominal plant" in text
    assert pole in text and "heat" in text and "pump" in text and "level" not in text


@with_and_without_refinement
def test_an_uncontrollable_integrator_that_noise_and_cost_miss(refine):
    sys = ct.ss(np.diag([-1, 0]), [[1, 1], [0, 0]], [[1, 0], [0, 0]], [[0, 0], [0, 1]])
    with pytest.raises(cd.InfeasibleError, match=r"not stabilizable.*s = 0"):
        cd.decentralized_h2(sys, [[1, 1]], refine=refine)


def test_a_vertex_that_no_controller_can_stabilize_is_named():
    sys = named(np.diag([-1, 2]), [[1], [1]])
    assert "stabilize vertex 1" in str(failure(sys, [[1, 1]], [sys, named(sys.A, [[1], [0]])]))
    box = cd.Box.absolute(B2=[[0], [1]])
    assert "the corner with B2[heat, pump] low" in str(failure(sys, [[1, 1]], box))


@with_and_without_refinement
def test_a_fixed_mode_of_the_structure(refine):
    structure = {"pump": ["level"], "valve": ["level"]}
    text = str(failure(named(np.diag([-1, 3]), np.eye(2)), structure, refine=refine))
    assert "fixed mode" in text and "s = 3" in text and "heat" in text


def test_too_much_uncertainty_comes_with_the_share_that_can_be_certified():
    # The control's sign is lost at 40 % of the range.
    error = failure(ct.ss(1, 1, 1, 0), [[1]], cd.Box.relative(B2=2.5))
    assert "uncertainty is too large" in str(error)
    assert 35 <= int(re.search(r"about (\d+) %", str(error))[1]) <= 40
    assert error.solution.status is cd.conic.Status.INFEASIBLE


def test_a_conservative_design_points_to_refinement_which_succeeds():
    sys, mask = named([[0, 1], [-1, -1]], [[0], [1]]), [[1, 0]]
    assert re.search("conservative.*may well exist.*refine=True", str(failure(sys, mask)))
    assert cd.decentralized_h2(sys, mask, Q=1, R=1, refine=True).closed_loop().poles().real.max() < 0


def test_a_search_that_finds_no_stabilizing_gain_does_not_claim_that_there_is_none():
    text = str(failure(named([[0, 1], [0, 1]], [[0], [1]]), [[1, 0]], refine=True))
    assert "found no gain" in text and "may still exist" in text


def test_a_search_that_finds_no_common_proof_points_to_a_dependent_one_which_succeeds():
    vertices = [named([[0, 1], [-k, -0.1]], [[0], [1]]) for k in (1, 4)]
    arguments = vertices[0], [[0, 0]], vertices
    assert re.search("no proof.*parameter-dependent", str(failure(*arguments, refine=True)))
    K = cd.decentralized_h2(*arguments, Q=1, R=1, refine=True, lyapunov="parameter-dependent")
    assert K.certificate.kind == "parameter-dependent"


@with_and_without_refinement
def test_the_requirement_that_fails_is_named_alone(refine):
    sys, requirements = named(np.diag([1, -1]), [[1], [0]]), [cd.MaxFrequency(50), cd.DecayRate(2)]
    text = str(failure(sys, [[1, 1]], requirements=requirements, refine=refine))
    assert "DecayRate(rate=2.0)" in text and "MaxFrequency" not in text
    assert re.search("s = -1, mainly in 'heat', is too slow", text) and "may still exist" not in text


def test_requirements_that_fail_only_together_are_named_together():
    text = str(failure(ct.ss(1, 1, 1, 0), [[1]], requirements=[cd.DecayRate(3), cd.MaxFrequency(2)]))
    assert "DecayRate(rate=3.0) and MaxFrequency(rad_per_s=2.0) together" in text


@pytest.mark.parametrize("fast", [1e4, 1e7, 1e10])
@pytest.mark.parametrize("slow", [-1, 0.1])
def test_a_stiff_plant_gets_no_fixed_mode_that_it_does_not_have(fast, slow):
    sys = ct.ss([[slow, 0, 0], [1, -1, 0], [0, 0, -fast]], [[1], [0], [1]], [[1, -0.5, 0]], 0)
    assert cd.decentralized_h2(sys, [[1]], Q=1, R=1, nmeas=1, refine=True).certificate.verify()


def test_a_stiff_plant_gets_the_fixed_mode_that_it_has():
    A = [[0.3, 2, 0], [-2, 0.3, 0], [1e7, 1e7, -1e7]]
    assert "s = 0.3 +/- 2j" in str(failure(ct.ss(A, [[0], [0], [1]], np.eye(3), 0), [[1, 1, 1]]))


def test_a_feedthrough_can_carry_a_signal_past_the_structure():
    # The second control passes the measurement on to the first, which alone moves the state.
    sys = ct.ss([[1]], [[1, 0]], [[0], [1]], [[0, 1], [0, 0]])
    K = cd.decentralized_h2(sys, np.eye(2), Q=1, R=1, nmeas=2, refine=True)
    assert K.closed_loop().poles().real.max() < 0


@pytest.mark.parametrize("dynamics", [None, cd.Order(2)])
def test_a_mode_that_no_sensor_shows_is_no_fault_of_the_structure(dynamics):
    sys = ct.ss(np.diag([1, -1]), [[1], [1]], [[0, 1]], 0)
    text = str(failure(sys, [[1]], nmeas=1, refine=True, dynamics=dynamics))
    assert "not detectable" in text and "structure" not in text


@with_and_without_refinement
@pytest.mark.parametrize("gap", [1e-9, 1e-4])
def test_a_plant_that_is_nearly_uncontrollable_is_told_so(refine, gap):
    sys = ct.ss(np.diag(1 + gap * np.arange(3)), np.ones((3, 1)), np.eye(3), 0)
    text = str(failure(sys, np.ones((1, 3)), refine=refine))
    assert "nearly uncontrollable" in text
    assert not re.search("No controller|links|block diagonal|uncertainty|refine", text)


@with_and_without_refinement
def test_a_control_that_changes_its_sign_leaves_no_remedy_but_a_smaller_set(refine):
    text = str(failure(named(np.diag([1, -1]), [[1], [0]]), [[1, 1]], cd.Box.relative(B2=2.5), refine=refine))
    assert "B2[level, pump]=-0.4" in text and "Reduce the uncertainty" in text and "refine" not in text


@with_and_without_refinement
def test_a_cover_takes_the_blame_for_its_own_vertices(refine):
    def waves(rate=1.0):  # stable at every rate, and beyond the control's reach
        A = [[-1, 1, 0], [0, 0, 1], [0, -(rate**2), -0.6 * rate]]
        return ct.ss(A, [[0, 1], [0, 0], [1, 0]], np.eye(3), 0)

    arguments = waves(), [[1, 1, 1]], cd.Parameters(waves, {"rate": (0.1, 2)})
    text = str(failure(*arguments, refine=refine))
    assert "cover may be at fault" in text and "parameter-dependent" in text and "No controller" not in text
    assert cd.decentralized_h2(*arguments, Q=1, R=1, refine=True, lyapunov="parameter-dependent").cost_bound


def test_scenarios_are_not_blamed_for_their_hull():
    sys, other = (ct.ss([[-1, a], [3 - a, -1]], [[0], [0]], np.eye(2), 0) for a in (3, 0))
    arguments = sys, [[1, 1]], cd.Scenarios([other])
    assert re.search("scenarios' whole hull.*refine=True", str(failure(*arguments)))
    assert cd.decentralized_h2(*arguments, Q=1, R=1, refine=True).certificate.kind == "scenarios"


def test_remedies_leave_out_what_the_call_has_or_cannot_use():
    measured = ct.ss([[0, 1], [-1, -1]], [[0], [1]], [[1, 0]], 0)
    assert not re.search("lyapunov_groups|links|uncertainty", str(failure(measured, [[1]], nmeas=1)))
    vertices = [named([[0, 1], [-k, -0.1]], [[0], [0]]) for k in (1, 4)]
    text = str(failure(vertices[0], [[1, 1]], vertices, lyapunov="parameter-dependent"))
    assert "refine=True" in text and "lyapunov=" not in text and "links" not in text


def test_a_stall_is_not_called_infeasible(monkeypatch):
    def stall(problem, *arguments):
        solution = cd.conic.solve(problem, cd.Settings("sgs", max_iterations=1))
        return replace(solution, status=cd.conic.Status.STALLED, x=0 * solution.x)

    monkeypatch.setattr("control_decentral._call.run.solve", stall)
    with pytest.raises(cd.ConvergenceError, match="not shown to have no solution") as caught:
        cd.decentralized_h2(ct.ss(1, 1, 1, 0), [[1]], cd.Box.relative(B2=0.5), Q=1, R=1)
    assert not re.search("infeasible|too large|%", str(caught.value))


s = ct.tf("s")


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("asked", [[cd.DecayRate(1), cd.MaxFrequency(4)], [cd.MaxRMS("u[0]", 8)]])
def test_the_share_that_is_offered_counts_the_requirements(asked, dt):
    sys = ct.ss(1, 1, 1, 0).sample(dt) if dt else ct.ss(1, 1, 1, 0)
    text = str(failure(sys, [[1]], cd.Box.relative(B2=1.2), requirements=asked))
    share = int(re.search(r"(\d+) % of it", text)[1]) / 100
    assert cd.decentralized_h2(sys, [[1]], cd.Box.relative(B2=1.2 * share), Q=1, R=1, requirements=asked)


def test_no_share_is_offered_that_could_not_be_tried():
    sys, wide = ct.ss(1, 1, 1, 0), cd.Parameters(lambda b: ct.ss(1, b**3, 1, 0), {"b": (-1, 3)})
    assert "%" not in str(failure(sys, [[1]], wide))
    assert "%" not in str(failure(sys, [[1]], cd.Box.relative(B2=1.2), requirements=cd.Margins(20)))


def test_a_figure_next_to_its_limit_does_not_contradict_the_verdict():
    # The disturbance reaches z through a lag that no control acts on.
    sys = ct.ss(-np.eye(2), np.eye(2), [[1, 0], [0, 0]], [[0, 0], [0, 1]])
    sys = ct.ss(sys.A, sys.B, np.r_[sys.C, [[0, 1]]], np.r_[sys.D, [[0, 0]]])
    design = partial(cd.decentralized_h2, sys, [[1]], nmeas=1, dynamics=cd.PI())
    assert design(requirements=cd.HinfBound(1.00001)).certificate.verify()
    for gamma, words in (1, "must touch.*zero frequency.*a little higher"), (0.9999, "not meet.*past"):
        with pytest.raises(cd.InfeasibleError, match=words):
            design(requirements=cd.HinfBound(gamma))


@pytest.mark.parametrize(
    "G",
    [
        s / (s + 1) ** 2,
        (s / (s + 1) ** 2).sample(0.01),
        ct.tf(ct.ss([[-0.3, 1], [-1e3, -7]], [[0.7], [1e3 * 0.7 / 0.3]], [[0, 1]], 0)),
        ct.combine_tf([[1 / (s + 1), 2 / (3 * s + 1)], [2 / (5 * s + 1), 4 / (2 * s + 1)]]),
    ],
)
def test_a_zero_at_the_origin_is_named(G):
    text = str(failure(G, np.eye(G.ninputs), dynamics=cd.PI()))
    assert "integral action" in text and re.search("zero at.* (s = 0|z = 1)", text)


def typed(G, digits):
    def short(rows):
        return [[[float(f"{value:.{digits}g}") for value in each] for each in row] for row in rows]

    return ct.tf(short(G.num), short(G.den), G.dt)


@pytest.mark.parametrize(("digits", "dt"), [(4, 0), (5, 0), (8, 0), (7, 0.5)])
def test_typed_coefficients_that_double_an_unstable_pole_take_the_blame(digits, dt):
    A = [[0.2, 1, 0], [0.13, -1.1, 0.7], [0.3, 0, -1.9]]
    sys = ct.ss(np.sin(A), [[1.1, 0.3], [0.21, 1], [0.5, -0.77]], np.eye(3), 0)
    sys = sys.sample(dt) if dt else sys
    G, gain = typed(ct.tf(sys), digits), (ct.dlqr if dt else ct.lqr)(sys, np.eye(3), np.eye(2))[0]
    with pytest.raises(ValueError, match=r"cannot tell.*StateSpace"):
        cd.analyze(G, gain, Q=1, R=1)
    assert cd.analyze(G, 0 * gain, Q=1, R=1).stable is False
    if digits == 5:
        text = str(failure(G, np.ones((2, 3)), refine=True))
        assert "StateSpace" in text and "sensor" not in text


def test_too_many_parameters_of_a_transfer_function_are_not_sent_to_a_box():
    ranges = cd.Parameters(lambda **values: 1 / (s + 1), {f"p{k}": (0, 1) for k in range(40)})
    with pytest.raises(ValueError, match="Uncertain") as caught:
        cd.analyze(1 / (s + 1), [[1]], ranges, Q=1, R=1)
    assert "Box" not in str(caught.value)
