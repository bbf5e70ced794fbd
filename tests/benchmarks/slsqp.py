"""Stabilizers tuned without this package: scipy's SLSQP, with analytic gradients."""

import numpy as np
import scipy.linalg
import scipy.optimize

import control_decentral as cd

#: The ranges of each gain and lead, their starts, and the time constants of the washout and the lags.
RANGES, START, WASHOUT, LAG = [(0, 50), (0.02, 1)], [1, 0.1], 10, 0.05


def model(machines):
    """Return the stabilizers as this package takes them."""

    def stabilizer(i):
        gain, lead = (
            cd.Tunable(f"{name}{i}", *each)
            for name, *each in zip(("gain", "lead"), START, RANGES, strict=True)
        )
        return gain * (WASHOUT * cd.s / (WASHOUT * cd.s + 1)) * ((lead * cd.s + 1) / (LAG * cd.s + 1)) ** 2

    return cd.block([[stabilizer(i) if i == j else 0 for j in range(machines)] for i in range(machines)])


def tuned(plants, machines, damping):
    """Return the worst cost and the least damping that SLSQP reaches from the written start.

    The washout and the lags are fixed, so u is a static gain on the washed-out speed and its two lags.
    """
    m, one, n = machines, np.eye(machines), plants[0].nstates
    filters = np.kron([[-1 / WASHOUT, 0, 0], [-1 / LAG, -1 / LAG, 0], [0, 1 / LAG, -1 / LAG]], one)
    into, out = np.kron([[1 / WASHOUT], [1 / LAG], [0]], one), np.kron(np.diag([-1, 1, 1]), one)
    scale, kept = np.repeat([10, 1], m), {}

    def evaluate(x):
        if (key := x.tobytes()) not in kept:
            kept.clear()
            kept[key] = [
                np.concatenate(each)
                for each in zip(*(at(P, *(x * scale).reshape(2, m)) for P in plants), strict=True)
            ]
        return kept[key]

    def at(P, gain, lead):
        r = lead / LAG
        mix, by_lead = (
            np.array([r**2, 2 * r * (1 - r), (1 - r) ** 2]),
            np.array([2 * r, 2 - 4 * r, 2 * r - 2]) / LAG,
        )
        C = np.hstack([np.eye(3 * m, m) @ P.C[-m:], out]).reshape(3, m, -1)
        K, slopes = (
            np.einsum("ki,kin->in", gain * mix, C),
            np.einsum("pki,kin->pin", [mix, gain * by_lead], C),
        )
        B1, B2 = np.split(np.pad(P.B, ((0, 3 * m), (0, 0))), 2, axis=1)
        A = np.block([[P.A, np.zeros((n, 3 * m))], [into @ P.C[-m:], filters]]) + B2 @ K
        poles, left, right = scipy.linalg.eig(A, left=True)
        ratios = np.where(poles.imag >= 0, -poles.real / abs(poles), 2)
        worst = np.argsort(ratios)[: 2 * m]
        pole, left, right = poles[worst], left[:, worst].conj(), right[:, worst]
        moves = (B2.T @ left * (slopes @ right) / (left * right).sum(axis=0)).reshape(2 * m, -1)
        by_ratio = (
            -moves.real / abs(pole) + pole.real * (pole.conj() * moves).real / abs(pole) ** 3
        ).T * scale
        if poles.real.max() >= 0:
            return [30.0], np.zeros((1, 2 * m)), ratios[worst], by_ratio
        Z = np.vstack([np.pad(P.C[:m], ((0, 0), (0, 3 * m))), K])
        L, X = (scipy.linalg.solve_continuous_lyapunov(a, -b @ b.T) for a, b in ((A, B1), (A.T, Z.T)))
        cost = np.vdot(Z @ L, Z)
        by_cost = 2 * (slopes * ((K + B2.T @ X) @ L)).sum(axis=2).ravel() * scale / cost
        return [np.log(cost)], by_cost[None], ratios[worst], by_ratio

    def constraints(x):
        logs, _, ratios, _ = evaluate(x[:-1])
        return np.r_[x[-1] - logs, 10 * (ratios - damping)]

    def jacobian(x):
        _, by_cost, _, by_ratio = evaluate(x[:-1])
        return np.block(
            [[-by_cost, np.ones((len(by_cost), 1))], [10 * by_ratio, np.zeros((len(by_ratio), 1))]]
        )

    start = np.repeat(START, m) / scale
    found = scipy.optimize.minimize(
        lambda x: (x[-1], np.eye(len(x))[-1]),
        np.r_[start, evaluate(start)[0].max()],
        jac=True,
        method="SLSQP",
        bounds=[*np.repeat(RANGES, m, axis=0) / scale[:, None], (None, None)],
        constraints={"type": "ineq", "fun": constraints, "jac": jacobian},
        options={"maxiter": 300, "ftol": 1e-5},
    )
    logs, _, ratios, _ = evaluate(found.x[:-1])
    return float(np.exp(logs.max())), float(ratios.min())
