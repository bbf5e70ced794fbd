"""Time refinement, tuning and the route for large networks beside their peers, and print Markdown tables.

Each measurement has its own process and one thread, and reports processor seconds after a warm-up. The
earlier release is taken from git. It needs Linux or macOS.
"""

import argparse
import io
import json
import os
import resource
import statistics
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path
from time import process_time

import control as ct
import numpy as np
import tuned_plants
from measure import THREAD_VARIABLES
from problems import Arrays
from report import machine, table
from scipy import sparse

import control_decentral as cd

ROOT = Path(__file__).parents[2]
RELEASE, RELEASE_WITH_CELLS = "2b526e2", "a69c6e8"
CONSTANT = {"lyapunov": "parameter-dependent"}
#: A call is repeated up to this often, but not after this many seconds.
REPEATS, REPEAT_SECONDS = 5, 3
#: The largest grid that the peers are given.
PEER_BUSES = 300
#: The damping that stabilizers must give.
DAMPING = 0.2
#: With a parameter on every line: the largest grid that the earlier release is given, and its time limit.
RELEASE_BUSES, RELEASE_SECONDS = 118, 60


def refine(name):
    problem, requirements = {
        "chain, 20 states, 4 parameters": (tuned_plants.pendulums(10, 4), []),
        "mesh, 32 states, 2 parameters": (tuned_plants.mesh(), []),
        "chain, 8 states, DecayRate(1) and HinfBound(3)": (
            tuned_plants.pendulums(4, 2),
            [cd.DecayRate(1), cd.HinfBound(3)],
        ),
    }[name]
    return lambda: (
        cd.decentralized_h2(*problem, Q=1, R=1, requirements=requirements, refine=True, **CONSTANT).cost_bound
    )


def analysis(buses):
    grid = cd.plants.power_grid(int(buses))
    gain = grid.structure.mask * np.tile([0.6, 1.8], int(buses))
    return lambda: cd.analyze(grid.sys, gain, grid.uncertainty, **grid.options, **CONSTANT).cost_bound


def column(form, uncertain, margins):
    example = cd.plants.wood_berry()
    dynamics = cd.PI() if form == "PI" else cd.PID(filter=0.5)
    problem = example.sys, example.structure, example.uncertainty if uncertain else None
    requirements = [cd.Margins(*margins)] if margins else []
    return lambda: (
        cd.decentralized_h2(
            *problem, **example.options, dynamics=dynamics, requirements=requirements
        ).cost_bound
    )


def blt(uncertain):
    example, tuning = cd.plants.wood_berry(), tuned_plants.pi_controller([0.375, -0.075], [8.29, 23.6])
    uncertainty = example.uncertainty if uncertain else None
    return lambda: (
        cd.analyze(example.sys, tuning, uncertainty, **example.options, integral_weight=1).cost_bound
    )


def stations(name):
    sys, mask, order = tuned_plants.fixed_order()[name]
    return lambda: cd.decentralized_h2(sys, mask, nmeas=mask.shape[1], dynamics=cd.Order(order)).cost_bound


def race(name):
    import baseline

    return lambda: baseline.race(*tuned_plants.fixed_order()[name])


def robust_performance(order):
    """Its value is the proved level, for two PID loops or for one station of some order."""
    sys, goal = tuned_plants.skogestad_column()
    mask, dynamics = (np.ones((2, 2)), cd.Order(order)) if order else (np.eye(2), cd.PID(filter=0.1))
    return lambda: cd.decentralized_h2(sys, mask, Q=1, R=1, dynamics=dynamics, minimize=goal).level


def peaks():
    sys = tuned_plants.delayed_column()
    asked = [cd.Sensitivity(1.6, name) for name in sys.output_labels]
    return lambda: (
        cd.decentralized_h2(sys, np.eye(2), Q=1, R=1, dynamics=cd.PI(), requirements=asked).cost_bound
    )


def network(buses):
    """Its value is the bound, and the seconds that pass before the first proof is looked for."""
    from control_decentral._design.proofs import Proofs

    grid, prove, times = cd.plants.power_grid(int(buses)), Proofs.cost, []
    Proofs.cost = lambda *arguments, **options: times.append(process_time()) or prove(*arguments, **options)

    def design():
        times[:] = [process_time()]
        K = cd.decentralized_h2(grid.sys, grid.structure, grid.uncertainty, Q=1, R=1, refine=True, **CONSTANT)
        return K.cost_bound, times[1] - times[0]

    return design


def every_line(buses, seconds=None):
    """Its value is the bound, and the free entries of the gain; None if the call fails."""
    grid, settings = cd.plants.power_grid(buses, groups=2 * buses), cd.Settings(time_limit=seconds)
    problem = grid.sys, grid.structure, grid.uncertainty

    def design():
        try:
            K = cd.decentralized_h2(*problem, **grid.options, refine=True, settings=settings, **CONSTANT)
        except (ValueError, cd.ConvergenceError):
            return None
        return K.cost_bound, K.gain[grid.structure.mask != 0].tolist()

    return design


def convex(buses, method):
    grid, settings = cd.plants.power_grid(buses), cd.Settings(method=method)
    problem = grid.sys, grid.structure, grid.uncertainty
    return lambda: cd.decentralized_h2(*problem, **grid.options, settings=settings).cost_bound


def clarabel(buses):
    """Its value is the optimum of the convex design, and the solver's own seconds."""
    import peers

    from control_decentral._base.wrapper import unwrapped

    grid, n = cd.plants.power_grid(buses), 2 * buses
    box = unwrapped(grid.uncertainty).directions["A"]
    directions = [
        sparse.csr_array((box.value * (box.parameter == k), np.divmod(box.position, n)), (n, n))
        for k in range(box.length)
    ]
    A, B2 = sparse.csr_array(grid.sys.A), sparse.csr_array(grid.sys.B)
    arrays = Arrays(A, B2, np.ones(n), np.full(buses, 2), directions)
    return lambda: peers.design(arrays, "CLARABEL", False, 1, chordal_decomposition_merge_method="none")[1:]


def lqr(buses):
    sys = cd.plants.power_grid(int(buses)).sys
    return lambda: float(np.trace(ct.lqr(sys, np.eye(sys.nstates), np.eye(sys.ninputs))[1]))


def stabilizers(copies, ours):
    """Its value is the worst cost or its bound, and the least damping."""
    import slsqp

    from control_decentral._base.wrapper import unwrapped

    grid, machines = cd.plants.two_area(copies), 4 * copies
    plants = [grid.sys, *unwrapped(grid.uncertainty).values()]

    def design():
        options = {"dynamics": slsqp.model(machines), "requirements": cd.Damping(DAMPING), **grid.options}
        K = cd.decentralized_h2(grid.sys, None, grid.uncertainty, **options)
        poles = np.concatenate([K.closed_loop(each).poles() for each in plants])
        return K.cost_bound, (-poles.real / abs(poles)).min()

    return design if ours else lambda: slsqp.tuned(plants, machines, DAMPING)


JOBS = (
    stabilizers,
    every_line,
    refine,
    analysis,
    column,
    blt,
    stations,
    race,
    robust_performance,
    peaks,
    network,
    convex,
    clarabel,
    lqr,
)


def child(job, arguments):
    """Run one job in this process, and print its value, its seconds and its peak memory."""
    cd.decentralized_h2(*tuned_plants.pendulums(2, 1), Q=1, R=1, refine=True, **CONSTANT)
    call, times = {each.__name__: each for each in JOBS}[job](*arguments), []
    while len(times) < REPEATS and sum(times) < REPEAT_SECONDS:
        started, value = process_time(), call()
        times.append(process_time() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(json.dumps([value, statistics.median(times), peak]))


def measured(job, *arguments, package=ROOT):
    """Return a job's value, seconds and bytes, with the package in a folder."""
    environment = os.environ | dict.fromkeys(THREAD_VARIABLES, "1") | {"PYTHONPATH": str(package)}
    command = [sys.executable, __file__, "--child", json.dumps([job.__name__, arguments])]
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


@contextmanager
def released(commit):
    """Yield a folder that holds an earlier release."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", commit, "control_decentral"], cwd=ROOT, capture_output=True, check=True
        )
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        yield folder


def refinement_table(options):
    names = (
        "chain, 20 states, 4 parameters",
        "mesh, 32 states, 2 parameters",
        "chain, 8 states, DecayRate(1) and HinfBound(3)",
    )
    with released(RELEASE) as folder:
        pairs = [(measured(refine, name), measured(refine, name, package=folder)) for name in names]
    rows = [
        [name, _time(ours[1]), f"{ours[0]:.7g}", _time(old[1]), f"{old[0]:.7g}", f"{old[1] / ours[1]:.0f}x"]
        for name, (ours, old) in zip(names, pairs, strict=True)
    ]
    bound, seconds, peak = measured(analysis, 118)
    rows.append(
        [f"analyze, grid of 236 states ({peak / 1e6:.0f} MB)", _time(seconds), f"{bound:.7g}", "", "", ""]
    )
    return table(["problem", "time", "bound", f"time at {RELEASE}", f"bound at {RELEASE}", "speed-up"], rows)


def column_table(options):
    rows = []
    for uncertain, margins in ((False, (6, 35)), (True, (5, 30))):
        plants = "four gains within 10 %" if uncertain else "nominal"
        rows.append([plants, "Luyben's BLT tuning", f"{measured(blt, uncertain)[0]:.4g}", ""])
        for form, asked in (("PI", None), ("PI", margins), ("PID", None)):
            bound, seconds, _ = measured(column, form, uncertain, asked)
            rows.append(
                ["", form + (f" with Margins{asked}" if asked else ""), f"{bound:.4g}", _time(seconds)]
            )
    return table(["column", "controller", "cost bound", "time"], rows)


def stations_table(options):
    import baseline

    rows = []
    for name, (plant, mask, _) in tuned_plants.fixed_order().items():
        (bound, seconds, _), ((cost, theirs, ours), *_) = measured(stations, name), measured(race, name)
        lqg, ratio = (
            baseline.lqg_cost(plant, *mask.shape),
            f"{theirs / ours:.0f}x" if ours < np.inf else "not reached",
        )
        rows.append(
            [
                name,
                f"{bound:.5g}",
                _time(seconds),
                f"{lqg:.5g}",
                f"{cost:.5g}",
                _time(theirs),
                _time(ours),
                ratio,
            ]
        )
    header = [
        "plant",
        "our bound",
        "whole call",
        "LQG",
        "baseline's cost",
        "its time",
        "ours to reach it",
        "speed-up",
    ]
    return table(header, rows)


def signals_table(options):
    rows = []
    for order in 0, 4, 6, 8:
        level, seconds, _ = measured(robust_performance, order)
        form = f"Order({order})" if order else "two PID loops"
        published = "1.02 by D-K iteration" if order else ""
        rows.append([f"Skogestad's column, {form}", f"level {level:.4g}", _time(seconds), published])
    bound, seconds, _ = measured(peaks)
    rows.append(["Wood and Berry, PI, Ms of 1.6 on each loop", f"cost {bound:.4g}", _time(seconds), ""])
    return table(["problem", "proved", "time", "Skogestad and Postlethwaite"], rows)


def stabilizers_table(options):
    rows = []
    for copies in options.copies:
        rows.append([f"{28 * copies - 1}, {4 * copies}"])
        for ours in True, False:
            (cost, damping), seconds, _ = measured(stabilizers, copies, ours)
            rows[-1] += [f"{cost:.5g}", f"{damping:.4f}", _time(seconds)]
    ours, theirs = ["our bound", "damping", "search and proof"], ["SLSQP's cost", "damping", "one start"]
    return table(["states, machines", *ours, *theirs], rows)


def networks_table(options):
    rows = []
    for buses in options.buses:
        (bound, search), seconds, peak = measured(network, buses)
        peer = measured(lqr, buses)[1] if buses <= PEER_BUSES else None
        compared = [_time(peer), f"{peer / seconds:.0f}x"] if peer else ["", ""]
        ours = [f"{bound:.6g}", _time(search), _time(seconds), f"{peak / 1e6:,.0f} MB"]
        rows.append([f"{2 * buses:,}", *ours, *compared])
    return table(["states", "bound", "gain", "gain and proof", "memory", "one control.lqr", "speed-up"], rows)


def stiffest_cost(buses, entries):
    """Return the cost of a local gain with every line 20 % stronger. The worst cost is no lower."""
    from control_decentral._loop.feedback import Loop
    from control_decentral._measure.exact import exact_cost

    grid, identity = cd.plants.power_grid(buses), sparse.eye_array(2 * buses, format="csr")
    A, gain = grid.sys.A.copy(), sparse.csr_array((entries, np.nonzero(grid.structure.mask)))
    A[1::2, ::2] *= 1.2
    X, C = sparse.csr_array(A - grid.sys.B @ gain), sparse.vstack([identity, gain], "csr")
    return exact_cost(Loop(X, identity, C, sparse.csr_array(C.shape)), False)


def parameters_table(options):
    rows = []
    for buses in options.line_buses:
        (bound, entries), seconds, peak = measured(every_line, buses)
        cost, before, peer = stiffest_cost(buses, entries), ["", ""], ""
        if buses <= RELEASE_BUSES:
            with released(RELEASE_WITH_CELLS) as folder:
                old, old_seconds, _ = measured(every_line, buses, RELEASE_SECONDS, package=folder)
            before = [f"{old[0] / cost:.3g}" if old else "failed", _time(old_seconds)]
        if buses <= PEER_BUSES:
            peer = _time(measured(lqr, buses)[1])
        ours = [f"{bound / cost:.4f}", _time(seconds), f"{peak / 1e6:,.0f} MB"]
        rows.append([f"{2 * buses:,}", f"{round(1.45 * buses):,}", *ours, *before, peer])
    header = ["states", "parameters", "bound over the stiffest corner's cost", "gain and proof", "memory"]
    return table(
        [*header, f"bound at {RELEASE_WITH_CELLS}, over that cost", "its time", "one control.lqr"], rows
    )


def convex_table(options):
    rows = []
    for buses in (each for each in options.buses if each <= PEER_BUSES):
        bound, seconds, _ = measured(convex, buses, "auto")
        (optimum, theirs), *_ = measured(clarabel, buses)
        times = seconds, measured(convex, buses, "sgs")[1], theirs
        rows.append(
            [f"{2 * buses}", f"{bound:.7g}", f"{optimum:.7g}", *map(_time, times), f"{theirs / seconds:.1f}x"]
        )
    header = ["states", "our bound", "Clarabel's optimum", "ours", "with sGS", "Clarabel alone", "speed-up"]
    return table(header, rows)


TABLES = {
    "refinement": refinement_table,
    "column": column_table,
    "stations": stations_table,
    "signals": signals_table,
    "stabilizers": stabilizers_table,
    "networks": networks_table,
    "parameters": parameters_table,
    "convex": convex_table,
}


def _time(seconds):
    return f"{seconds:.0f} s" if seconds >= 9.95 else f"{seconds:#.2g} s"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--tables", nargs="+", default=list(TABLES), choices=TABLES, help="what to measure")
    parser.add_argument(
        "--buses", nargs="+", type=int, default=[118, 300, 1354, 2869], help="the networks' sizes"
    )
    parser.add_argument("--copies", nargs="+", type=int, default=[1, 3, 8], help="the power systems' sizes")
    parser.add_argument(
        "--line-buses",
        nargs="+",
        type=int,
        default=[39, 118, 300, 1354],
        help="with a parameter on each line",
    )
    parser.add_argument("--child", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return child(*options.child)
    print(machine())
    for name in options.tables:
        print(f"\n{TABLES[name](options)}", flush=True)
    return None


if __name__ == "__main__":
    main()
