"""Answers from scipy and cvxpy, which share no code with the package."""

import cvxpy as cp
import numpy as np
import scipy.linalg

import control_decentral as cd


def loop(case, gain, matrix):
    """The closed loop's A, B and C at one [A, B1, B2]."""
    A, B1, B2 = case.split(matrix)
    return A - B2 @ gain, B1, case.C - case.D @ gain


def cost(case, gain, matrix):
    """The squared H2 norm; inf if the loop is unstable."""
    A, B, C = loop(case, gain, matrix)
    poles = np.linalg.eigvals(A)
    if (abs(poles).max() - 1 if case.dt else poles.real.max()) >= 0:
        return np.inf
    if case.dt:
        covariance = scipy.linalg.solve_discrete_lyapunov(A, B @ B.T)
    else:
        covariance = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)
    return np.trace(C @ covariance @ C.T) + (case.Dw**2).sum()


def worst_cost(case, gain):
    return max(cost(case, gain, matrix) for matrix in case.samples())


def lqr(case, matrix):
    """The centralized gain of one plant."""
    (A, _, B), Q, R, N = case.split(matrix), case.C.T @ case.C, case.D.T @ case.D, case.C.T @ case.D
    if case.dt:
        P = scipy.linalg.solve_discrete_are(A, B, Q, R, s=N)
        return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + N.T)
    return np.linalg.solve(R, B.T @ scipy.linalg.solve_continuous_are(A, B, Q, R, s=N) + N.T)


def hinf_norm(A, B, C, D, dt):
    """The peak gain to 1e-7, by the Hamiltonian's imaginary eigenvalues (Bruinsma and Steinbuch, 1990)."""
    identity, D = np.eye(len(A)), np.broadcast_to(D, (len(C), B.shape[1]))
    if dt:
        R = np.linalg.inv(A + identity)
        A, B, C, D = R @ (A - identity), 2 * R @ B, C @ R, D - C @ R @ B
    poles = np.linalg.eigvals(A)
    if poles.real.max() >= 0:
        return np.inf
    frequencies, peak = np.r_[0, abs(poles)], np.linalg.norm(D, 2)
    while len(frequencies):
        response = C @ np.linalg.solve(1j * frequencies[:, None, None] * identity - A, B[None]) + D
        if (highest := np.linalg.norm(response, 2, axis=(1, 2)).max()) <= peak and frequencies[0]:
            break
        peak = max(peak, highest, 1e-100) * (1 + 1e-7)
        # The gain equals `peak` at the imaginary eigenvalues, so any higher gain lies between two of them.
        through = np.block([[peak * np.eye(len(C)), -D], [-D.T, peak * np.eye(B.shape[1])]])
        left, right = scipy.linalg.block_diag(B, -C.T), scipy.linalg.block_diag(C, B.T)
        inverse = np.roll(np.linalg.inv(through), -len(C), axis=0)
        values = np.linalg.eigvals(scipy.linalg.block_diag(A, -A.T) + left @ inverse @ right)
        crossings = np.sort(values.imag[(abs(values.real) < 1e-4 * abs(values)) & (values.imag > 0)])
        frequencies = np.sqrt(crossings[1:] * crossings[:-1])
    return peak


def meets(case, gain, requirement):
    """Whether the vertices and some interior plants meet a requirement."""
    if isinstance(requirement, cd.HinfBound):
        return all(
            hinf_norm(*loop(case, gain, each), case.Dw, case.dt) < requirement.gamma * (1 + 2e-7)
            for each in case.samples()
        )
    poles = np.concatenate([np.linalg.eigvals(loop(case, gain, each)[0]) for each in case.samples()])
    poles = np.log(np.where(poles == 0, 1e-300, poles) + 0j) / case.dt if case.dt else poles
    if isinstance(requirement, cd.DecayRate):
        return poles.real.max() < -requirement.rate
    if isinstance(requirement, cd.Damping):
        return (-poles.real / abs(poles)).min() > requirement.ratio
    return abs(poles).max() < requirement.rad_per_s


def check(case, controller, requirements=()):
    """Assert everything that a controller claims."""
    gain, bound = controller.gain, controller.cost_bound
    assert not gain[~case.mask].any()
    assert worst_cost(case, gain) <= bound * (1 + 1e-9) < np.inf
    assert all(meets(case, gain, each) for each in requirements)
    assert controller.certificate.verify()
    if (W := controller.certificate.lyapunov) is not None:
        assert_lyapunov(case, gain, W, bound)


def assert_lyapunov(case, gain, W, bound):
    """Assert that W proves the bound at every vertex."""
    unit = np.outer(*[W.diagonal() ** -0.5] * 2)
    assert np.linalg.eigvalsh(W * unit)[0] > 0
    for matrix in case.vertices:
        A, B, C = loop(case, gain, matrix)
        left = (A @ W @ A.T - W if case.dt else A @ W + W @ A.T) + B @ B.T
        assert np.linalg.eigvalsh(left * unit)[-1] < 1e-13 * (abs(A) @ abs(W) * unit).max()
    assert np.trace(C @ W @ C.T) + (case.Dw**2).sum() <= bound * (1 + 1e-12)


def convex_optimum(case, limit=None):
    """The optimum of the convex design; inf if there is none. `limit` maps W to more constraints."""
    W = moments(case)
    return least_cost(case, W, limit(W) if limit else [])


def common_bound(case, gain):
    """The lowest bound that one dense Lyapunov matrix proves for a gain."""
    W1, lift = cp.Variable(case.A.shape, PSD=True), np.vstack([np.eye(len(case.A)), gain])
    return least_cost(case, lift @ W1 @ lift.T, [])


def least_gamma(case):
    """The lowest H-infinity bound that the convex design's Lyapunov matrices prove."""
    W, constraints, square, n = moments(case), [], cp.Variable(), len(case.A)
    output = np.hstack([case.C, -case.D])
    for A, B1, B2 in map(case.split, case.vertices):
        F, noise = np.vstack([np.hstack([A, -B2]), output]), np.vstack([B1, case.Dw])
        V = np.eye(len(F), n) @ np.eye(n, W.shape[0])
        change = F @ W @ F.T - V @ W @ V.T if case.dt else F @ W @ V.T + V @ W @ F.T
        corner = np.diag(np.arange(len(F)) >= n).astype(float)
        constraints.append(change + noise @ noise.T << square * corner)
    return cp.Problem(cp.Minimize(square), constraints).solve(cp.CLARABEL) ** 0.5


def moments(case):
    """W as a sum of small blocks, one for the states that the same controls read."""
    (m, n), W = case.mask.shape, 0
    for readers in np.unique(case.mask.T, axis=0):
        place = np.eye(n + m)[:, np.r_[(readers == case.mask.T).all(axis=1), readers]]
        W = W + place @ cp.Variable((place.shape[1],) * 2, PSD=True) @ place.T
    return W


def inequalities(case, W):
    """The Lyapunov inequality at each vertex."""
    V, found = np.eye(len(case.A), W.shape[0]), []
    for A, B1, B2 in map(case.split, case.vertices):
        F = np.hstack([A, -B2])
        change = F @ W @ F.T - V @ W @ V.T if case.dt else F @ W @ V.T + V @ W @ F.T
        found.append(change + B1 @ B1.T << 0)
    return found


def least_cost(case, W, constraints):
    """The least cost over some unknown W, under the Lyapunov inequalities and more constraints."""
    output = np.hstack([case.C, -case.D])
    problem = cp.Problem(cp.Minimize(cp.trace(output.T @ output @ W)), constraints + inequalities(case, W))
    return problem.solve(cp.CLARABEL) + (case.Dw**2).sum()


class Closed:
    """A plant [w; u] -> [z; y] under any linear controller in positive feedback.

    Its inputs are w and a disturbance d that adds to the controls, and its outputs are z, y and u.
    """

    def __init__(self, plant, controller):
        (m, p), n, k = controller.D.shape, plant.nstates, controller.nstates
        self.dt, self.w, self.z = plant.dt, slice(plant.ninputs - m), slice(plant.noutputs - p)
        self.controls, self.names = slice(-m, None), [*plant.output_labels, *plant.input_labels[-m:]]
        # Each signal is written as a matrix times [x; the controller's state; w; d].
        x, state, w, d = np.split(np.eye(n + k + plant.ninputs), [n, n + k, n + k + plant.ninputs - m])
        free = plant.C[-p:] @ x + plant.D[-p:] @ np.vstack([w, d])
        around = np.eye(m) - controller.D @ plant.D[-p:, -m:]
        u = np.linalg.solve(around, controller.C @ state + controller.D @ free)
        inputs = np.vstack([w, u + d])
        outputs = plant.C @ x + plant.D @ inputs
        change = np.vstack(
            [plant.A @ x + plant.B @ inputs, controller.A @ state + controller.B @ outputs[-p:]]
        )
        self.A, self.B = np.split(change, [n + k], axis=1)
        self.C, self.D = np.split(np.vstack([outputs, u]), [n + k], axis=1)

    @property
    def poles(self):
        """The poles in continuous time."""
        poles = np.linalg.eigvals(self.A)
        return np.log(np.where(poles == 0, 1e-300, poles) + 0j) / self.dt if self.dt else poles

    @property
    def stable(self):
        return self.poles.real.max() < 0

    def variance(self, rows):
        if not self.stable:
            return np.inf
        B, C, D = self.B[:, self.w], self.C[rows], self.D[rows, self.w]
        if self.dt:
            return np.trace(C @ scipy.linalg.solve_discrete_lyapunov(self.A, B @ B.T) @ C.T) + (D**2).sum()
        covariance = scipy.linalg.solve_continuous_lyapunov(self.A, -B @ B.T)
        return np.inf if D.any() else np.trace(C @ covariance @ C.T)

    @property
    def cost(self):
        return self.variance(self.z)

    def rms(self, signal):
        return self.variance([self.names.index(signal)]) ** 0.5

    @property
    def points(self):
        """A grid along the boundary of stability."""
        frequencies = np.r_[0, np.geomspace(1e-4, 1, 300)]
        return np.exp(1j * np.pi * frequencies) if self.dt else 300j * frequencies

    def response(self, rows, columns):
        resolvent = np.linalg.solve(self.points[:, None, None] * np.eye(len(self.A)) - self.A, self.B[None])
        return (self.C @ resolvent + self.D)[:, rows, columns]

    def robust_peak(self, weight=1.0, offset=0.0):
        """The peak structured singular value of weight (S - I) + offset I, for one control or two."""
        M = self.response(self.controls, self.controls)
        M = np.reshape(weight(self.points) if callable(weight) else weight, (-1, 1, 1)) * M
        M = M + offset * np.eye(M.shape[-1])
        if M.shape[-1] == 2:
            # The best diagonal scaling gives both off-diagonal entries the same size.
            size = np.sqrt(abs(M[:, 0, 1] * M[:, 1, 0]))
            M[:, 0, 1], M[:, 1, 0] = (size * np.exp(1j * np.angle(each)) for each in (M[:, 0, 1], M[:, 1, 0]))
        return np.linalg.norm(M, 2, axis=(1, 2)).max()

    def excess(self, requirement, weight=None):
        """A ratio that is below 1 where a requirement is met. `weight` is that of an `Unmodelled`."""
        if not self.stable:
            return np.inf
        match requirement:
            case cd.DecayRate(rate):
                return rate / -self.poles.real.max()
            case cd.Damping(ratio):
                return ratio / (-self.poles.real / abs(self.poles)).min()
            case cd.MaxFrequency(limit):
                return abs(self.poles).max() / limit
            case cd.HinfBound(gamma):
                return (
                    hinf_norm(self.A, self.B[:, self.w], self.C[self.z], self.D[self.z, self.w], self.dt)
                    / gamma
                )
            case cd.MaxRMS(signal, limit):
                return self.rms(signal) / limit
            case cd.Margins():
                return disk_size(requirement) * self.robust_peak(offset=0.5)
        return self.robust_peak(weight)


def disk_size(margins):
    g = 10 ** (margins.gain_db / 20)
    return max(2 * (g - 1) / (g + 1), 2 * np.tan(np.radians(margins.phase_deg) / 2))


def lqg_cost(plant, m, p):
    """The least cost of any controller; in discrete time it may use the present measurement."""
    A, B1, B2, C1, C2 = plant.A, plant.B[:, :-m], plant.B[:, -m:], plant.C[:-p], plant.C[-p:]
    D11, D12, D21 = plant.D[:-p, :-m], plant.D[:-p, -m:], plant.D[-p:, :-m]
    solve = scipy.linalg.solve_discrete_are if plant.dt else scipy.linalg.solve_continuous_are
    P = solve(A, B2, C1.T @ C1, D12.T @ D12, s=C1.T @ D12)
    S = solve(A.T, C2.T, B1 @ B1.T, D21 @ D21.T, s=B1 @ D21.T)
    if not plant.dt:
        pull = B2.T @ P + D12.T @ C1
        return np.trace(B1.T @ P @ B1) + np.trace(pull.T @ np.linalg.solve(D12.T @ D12, pull) @ S)
    # The best control that knows [x; w], and then the error of estimating those from y.
    R, pull = D12.T @ D12 + B2.T @ P @ B2, np.hstack([B2.T @ P @ A + D12.T @ C1, B2.T @ P @ B1 + D12.T @ D11])
    weight, n = pull.T @ np.linalg.solve(R, pull), len(A)
    prior, sensor = scipy.linalg.block_diag(S, np.eye(B1.shape[1])), np.hstack([C2, D21])
    error = prior - prior @ sensor.T @ np.linalg.solve(sensor @ prior @ sensor.T, sensor @ prior)
    return np.trace(B1.T @ P @ B1 + D11.T @ D11 - weight[n:, n:]) + np.trace(weight @ error)
