"""Forms whose parameters are gains on fixed filters: a static gain, and PI and PID loops."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from control import ControlDimension
from scipy import sparse

from .._base.arrays import Array, scaled
from .._base.checks import counted, listing, suggestion
from .._loop.channels import COST
from .._loop.stations import Architecture, Setting, Station
from .._loop.task import Task
from .._spec.dynamics import PI, PID, TermBounds, weights_of
from .bounds import NO_RATIOS, Bounds, Ratios
from .forms import AffineForm, tie_labels
from .interconnection import Interconnection
from .jacobian import FIXED, Entries
from .metric import Metric
from .reference import Reference

#: The first integral action is this much slower than the plant's slowest pole.
SLOW = 0.2
#: The term that each time relates to kp.
TIMES = {"ti": "ki", "td": "kd"}


@dataclass(frozen=True, eq=False)
class Gains(AffineForm):
    """`terms` are the gains that a user reads, each shaped like the mask: kp, and with states ki and kd."""

    terms: dict[str, Entries]
    #: The low and the high end of each bounded term or time, for each control.
    ends: dict[str, Array] = field(default_factory=dict)

    has_local_minima = False

    @property
    def integrated(self) -> Array:
        """The measurements that every stabilizing controller of the form holds at zero."""
        return np.unique(self.terms["ki"].columns) if self.order else super().integrated

    def with_terms(self, **gains: Array) -> Array:
        """Return the parameters for which some `terms` are nearest to given gains, and the others zero."""
        found = np.zeros(self.size)
        for name, gain in gains.items():
            rows, columns, owners, _ = self.terms[name]
            counts = np.maximum(np.bincount(owners, minlength=self.size), 1)
            found += np.bincount(owners, gain[rows, columns], self.size) / counts
        return found

    def described(self, parameters: Array) -> Architecture:
        """Return the architecture of one controller."""
        if not self.order:
            return self.architecture
        own, as_sparse = parameters[: self.size], self.task.plant.is_sparse
        gains = {name: each.matrix(own, self.mask.shape, as_sparse) for name, each in self.terms.items()}
        return self.architecture._replace(terms=gains, settings=tuple(self._settings(own)))

    def nearest(self, stack: Array, reference: Reference) -> Array:
        """Return the gains whose responses are nearest to another controller's, entry by entry."""
        m, p = self.mask.shape
        if not self.order:
            return self.with_terms(kp=-stack[:m, :p])
        units = [self.stack(self.with_terms(**{name: np.ones((m, p))})) for name in self.terms]
        points = self.telling_points(units[0])
        # Arrays are (entries, points, terms), and each point's row has the norm 1.
        responses = np.transpose([self.responses(each, points) for each in (*units, stack)], (2, 3, 1, 0))
        responses = responses[self.mask]
        responses /= np.maximum(np.linalg.norm(responses[..., :-1], axis=-1, keepdims=True), 1e-300)
        responses = np.concatenate([responses.real, responses.imag], axis=1)
        gains = np.zeros((m, p, len(units)))
        gains[self.mask] = (np.linalg.pinv(responses[..., :-1]) @ responses[..., -1:])[..., 0]
        return self.with_terms(**dict(zip(self.terms, gains.transpose(2, 0, 1), strict=True)))

    def plain_starts(self) -> Iterator[Array]:
        """Yield no gain at all."""
        yield np.zeros(self.size)

    def starts(self, reference: Reference) -> Iterator[Array]:
        """Yield the LQR as the form can best imitate it, the LQR cut down, and cautious controllers."""
        filtered = self._filtered(reference)
        K, C2 = filtered.regulator.gain, filtered.plant.C2
        if K is not None and (L := filtered.covariance(self.padding)) is not None:
            yield self._predictor(-K @ L @ C2.T, C2 @ L @ C2.T)
            if not self.order and self.task.state_mask is not None:
                yield self.with_terms(kp=self.task.measured_gain(K))
        if self.order:
            yield from self._cautious(reference, filtered)
        yield from self.plain_starts()

    def random_starts(self, reference: Reference, count: int) -> list[Array]:
        """Return gains as large as the LQR's."""
        controls, columns = self._filtered(reference).sizes
        draws = np.random.default_rng(0).normal(size=(count, len(controls), len(columns)))
        return [self._predictor(draw, np.diag(columns**2)) for draw in scaled(draws, controls, columns)]

    def _settings(self, parameters: Array) -> Iterator[Setting]:
        """Yield the entries of the terms and times that have bounds."""
        labels = self.task.labels
        for name, (low, high) in self.ends.items():
            term = self.terms[TIMES.get(name, name)]
            values = parameters[term.parameters]
            if name in TIMES:
                kp = parameters[_proportional(self.terms["kp"], term, self.mask)]
                values = kp / values if name == "ti" else values / kp
            for i, j, value in zip(term.rows, term.columns, np.nan_to_num(values).tolist(), strict=True):
                link = f"{name} from {labels.measurements[j]} to {labels.controls[i]}"
                yield Setting(link, value, float(low[i]), float(high[i]))

    def _filtered(self, reference: Reference) -> Reference:
        """The integrators and lags are fixed, so they count as states of the plant."""
        loops = Interconnection(self, reference.plants, COST)
        return reference.of(loops.as_plants(self.stack(np.zeros(self.size))))

    def _predictor(self, correlation: Array, covariance: Array) -> Array:
        """Return the parameters that best predict controls with this correlation to the stack's columns."""
        pull = self.jacobian().pulled_back_from(correlation[None])
        return Metric.of(self.jacobian(), np.ones(self.shape[0]), covariance)(pull)[0]

    def _cautious(self, reference: Reference, filtered: Reference) -> Iterator[Array]:
        """Yield slow integral action, with its signs from the steady gain, or from the gain at a low rate."""
        A, _, B2, *_, C2, _, D22 = reference.plant
        poles, integral = np.linalg.eigvals(A), np.zeros(self.mask.shape, bool)
        integral[self.terms["ki"].rows, self.terms["ki"].columns] = True
        slowest = max(abs(poles).min(), 1e-3 * np.median(abs(poles)))
        slowest = slowest or float(np.median(filtered.regulator.scale.rates))
        point = max(2 * poles.real.max(), 0) + (abs(poles).min() < slowest or poles.real.max() >= 0) * slowest
        steady = C2 @ np.linalg.solve(point * np.eye(len(A)) - A, B2) + D22
        u, y = filtered.sizes[0], filtered.sizes[1][: len(C2)]
        steady = scaled(steady, integral.any(axis=0) / y, u)
        for inverse in (steady.T, np.linalg.pinv(steady)):
            inverse = inverse * integral
            # Each integrated signal's own loop then has a gain of 1.
            inverse = scaled(inverse, u, 1 / y / np.maximum(abs((steady @ inverse).diagonal()), 1e-12))
            rate = SLOW * slowest / float(self.task.plants.dt or 1)
            yield self.with_terms(kp=(1 + 3 * bool(point)) * inverse / 2, ki=rate * inverse)


class _Numbering:
    """Hands out parameters. Tied entries of one term share theirs."""

    def __init__(self, task: Task) -> None:
        self.count, self._task = 0, task

    def term(self, pattern: Array) -> Entries:
        """Return a gain on some entries of the mask."""
        rows, columns = np.nonzero(pattern)
        ties = tie_labels(self._task, rows, columns)
        owners = np.unique(np.where(ties > 0, -ties, np.arange(len(rows))), return_inverse=True)[1]
        first, self.count = self.count, self.count + owners.max(initial=-1) + 1
        return Entries.of(rows, columns, first + owners, 1.0)


def static_form(task: Task, mask: Array, stations: list[Station]) -> Gains:
    """Return the form of a gain."""
    task.require_direct(mask, "a static gain")
    gain, architecture = _Numbering(task).term(mask), Architecture("static", tuple(stations), (), {}, {})
    entries = gain._replace(factors=-gain.factors)
    return Gains(task, mask, sparse.csr_array((0, 0)), architecture, entries, {"kp": gain})


def pid_form(task: Task, mask: Array, stations: list[Station], dynamics: PI | PID) -> Gains:
    """Return the form of PI or PID loops, or refuse it."""
    (m, p), dt, kind = mask.shape, float(task.plants.dt or 0), type(dynamics).__name__
    lags = {name: lag for name in ("rolloff", "filter") if (lag := getattr(dynamics, name, None)) is not None}
    if "rolloff" not in lags:
        task.require_direct(mask, f"dynamics={kind} without a rolloff")
    integrated, pattern = integrated_signals(task, stations, dynamics), np.zeros(mask.shape, bool)
    for station, signals in zip(stations, integrated, strict=True):
        pattern[np.ix_(station.controls, signals)] = True
    with_integral, without = (tie_labels(task, *np.nonzero(each)) for each in (pattern, mask & ~pattern))
    if np.intersect1d(with_integral, without).any():
        raise ValueError(
            f"signals of {kind} integrates only some of the entries that structure ties; name the same "
            "signals at each tied station"
        )
    gains = _Numbering(task)
    terms = {
        "kp": gains.term(mask),
        "ki": gains.term(pattern),
        "kd": gains.term(pattern & ("filter" in lags)),
    }

    # Each state follows one measurement for one station. `state[role][station, measurement]` is its number.
    names, owner = list[str](), np.zeros(m, int)
    roles: dict[str, list[tuple[int, int, int]]] = {"integral": [], "rolloff": [], "filter": []}
    for index, (station, signals) in enumerate(zip(stations, integrated, strict=True)):
        first, owner[station.controls] = len(names), index
        for role, followed in (("integral", signals), ("rolloff", station.reads), ("filter", signals)):
            for signal in followed.tolist() if role in ("integral", *lags) else ():
                roles[role].append((index, signal, len(names)))
                names.append(
                    f"{task.labels.controls[station.controls[0]]}_{task.labels.measurements[signal]}_{role}"
                )
        stations[index] = station._replace(states=np.arange(first, len(names)))
    table = {role: np.array(listed, int).reshape(-1, 3).T for role, listed in roles.items()}

    def column(role: str, station: Array, signal: Array) -> Array:
        """Return where a measurement stands among the stack's columns, after its lag or integrator if any."""
        own, followed, states = table[role]
        return (
            p + states[np.searchsorted(own * p + followed, station * p + signal)] if len(states) else signal
        )

    def acting(term: str, role: str, factor: float) -> Entries:
        rows, columns, parameters, _ = terms[term]
        return Entries.of(rows, column(role, owner[rows], columns), parameters, factor)

    _, held, integrators = table["integral"]
    parts = [
        acting("kp", "rolloff", -1.0),
        acting("ki", "integral", -1.0),
        Entries.of(m + integrators, held, FIXED, dt or 1.0),
    ]
    for role, lag in lags.items():
        own, signals, states = table[role]
        rate, source = (
            -math.expm1(-dt / lag) if dt else 1 / lag,
            column("rolloff", own, signals) if role == "filter" else signals,
        )
        parts += [
            Entries.of(m + states, source, FIXED, rate),
            Entries.of(m + states, p + states, FIXED, -rate),
        ]
    if "filter" in lags:
        # s / (filter s + 1) is (1 - the lag) / filter.
        parts += [acting("kd", "rolloff", -1 / lags["filter"]), acting("kd", "filter", 1 / lags["filter"])]
    weights = integral_weights(dynamics, [task.labels.measurements[k] for k in np.sort(held)])
    roots = np.sqrt([weights[task.labels.measurements[k]] for k in held])
    penalty = scaled(sparse.eye_array(len(names), format="csr")[integrators], roots)
    architecture = Architecture(kind, tuple(stations), tuple(names), {}, lags)
    ends = _ends(dynamics.bounds or {}, task, kind)
    bounds = _bounds(ends, terms, task, gains.count, kind) if ends else None
    return Gains(task, mask, penalty, architecture, Entries.joined(parts), terms, ends, bounds=bounds)


def integral_weights(dynamics: PI | PID, integrated: Sequence[str]) -> dict[str, float]:
    """Return the weight of each of the integrated signals, which come in the order of the measurements."""
    named = dynamics.signals or integrated
    if isinstance(named, Mapping):
        named = [name for names in named.values() for name in names]
    named = list(dict.fromkeys(named))
    weights = weights_of(dynamics.weight, named, f"weight of {type(dynamics).__name__}")
    return dict(zip(named, weights.tolist(), strict=True))


def _ends(bounds: TermBounds, task: Task, kind: str) -> dict[str, Array]:
    """Return the ends of each bounded term, shaped (2, controls)."""
    controls = task.labels.controls
    for name, (low, _) in bounds.items():
        if np.ndim(low) and len(low) != len(controls):
            raise ControlDimension(
                f"bounds of {kind} gives {name!r} ends for {counted(len(low), 'control')}, but the controls "
                f"are {listing(controls)}; give one number for all, or one for each"
            )
    return {name: np.reshape(ends, (2, -1)) * np.ones(len(controls)) for name, ends in bounds.items()}


def _bounds(ends: dict[str, Array], terms: dict[str, Entries], task: Task, size: int, kind: str) -> Bounds:
    """Return the bounds on the parameters, or refuse those that leave none. Tied entries keep all theirs."""
    low, high, ratios = np.full(size, -np.inf), np.full(size, np.inf), [NO_RATIOS]
    for name, own in ends.items():
        term = terms[TIMES.get(name, name)]
        owners, first, place = np.unique(term.parameters, return_index=True, return_inverse=True)
        least, most = np.full(len(owners), -np.inf), np.full(len(owners), np.inf)
        np.maximum.at(least, place, own[0, term.rows])
        np.minimum.at(most, place, own[1, term.rows])
        if name not in TIMES:
            low[owners], high[owners] = least, most
            continue
        least, most = (1 / most, 1 / least) if name == "ti" else (least, most)
        kp = _proportional(terms["kp"], term, task.mask)[first]
        ratios.append(Ratios(owners, kp, least, most, np.full(len(owners), name == "ti")))
    bounds = Bounds(low, high, Ratios(*map(np.concatenate, zip(*ratios, strict=True))))
    for term in terms.values():
        if len(rows := term.rows[np.isin(term.parameters, bounds.conflicts)]):
            raise ValueError(
                f"bounds of {kind} contradict each other for {task.labels.controls[rows[0]]!r}, since "
                "ti = kp / ki and td = kd / kp, and tied entries are equal; widen one of them"
            )
    return bounds


def _proportional(kp: Entries, term: Entries, mask: Array) -> Array:
    """Return the parameter of kp at each entry of another term."""
    places, wanted = (each.rows * mask.shape[1] + each.columns for each in (kp, term))
    return kp.parameters[np.searchsorted(places, wanted)]


def integrated_signals(task: Task, stations: Sequence[Station], dynamics: PI | PID) -> list[Array]:
    """Return the measurements that each station integrates, or refuse a choice that cannot work."""
    labels, signals, subject = task.labels, dynamics.signals, f"signals of {type(dynamics).__name__}"
    if isinstance(signals, Mapping):
        chosen = dict(
            zip(_positions(list(signals), labels.controls, subject, "control"), signals.values(), strict=True)
        )
        wanted = [
            [name for control in each.controls.tolist() for name in chosen.pop(control, ())]
            for each in stations
        ]
        found = [
            np.unique(_positions(names, labels.measurements, subject, "measurement")).astype(int)
            for names in wanted
        ]
        unread = [name for names in chosen.values() for name in names]
        unread += [
            labels.measurements[k]
            for own, each in zip(found, stations, strict=True)
            for k in np.setdiff1d(own, each.reads)
        ]
    else:
        named = None if signals is None else _positions(signals, labels.measurements, subject, "measurement")
        found = [each.reads if named is None else np.intersect1d(each.reads, named) for each in stations]
        unread = [
            labels.measurements[k] for k in np.setdiff1d(named or [], np.concatenate(found)).astype(int)
        ]
    if unread:
        raise ValueError(
            f"{subject} names {listing(unread)}, which structure does not let its station read; add that "
            "link, or leave the signal out"
        )
    if len(shared := np.flatnonzero(np.bincount(np.concatenate(found)) > 1)):
        raise ValueError(
            f"several stations would integrate {listing(labels.measurements[k] for k in shared)}, and their "
            f"integrators would drift apart; make {subject} a dict from controls to signals that gives "
            "each to one station"
        )
    for station, own in zip(stations, found, strict=True):
        if len(own) > len(station.controls):
            raise ValueError(
                f"the station of {listing(labels.controls[k] for k in station.controls)} would integrate "
                f"{listing(labels.measurements[k] for k in own)}, but "
                f"{counted(len(station.controls), 'control')} cannot hold {len(own)} signals at zero; name "
                f"fewer in {subject}, one for each control at most"
            )
    return found


def _positions(names: Sequence[str], known: Sequence[str], subject: str, kind: str) -> list[int]:
    for name in names:
        if name not in known:
            kind = "state or measurement that is fed back" if kind == "measurement" else kind
            raise ValueError(f"{subject} names {name!r}, which is no {kind}. {suggestion(name, known)}")
    return [known.index(name) for name in names]
