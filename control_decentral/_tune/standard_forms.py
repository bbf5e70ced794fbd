"""The forms of a static gain, of stations of a fixed order, and of PI and PID loops."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from control import ControlDimension
from scipy import sparse

from .._base.arrays import Array
from .._base.checks import counted, listing, suggestion
from .._base.memory import require_memory
from .._loop.stations import Anatomy, Station, stations_of
from .._loop.task import Task
from .._spec.dynamics import PI, PID, Dynamics, Order
from .forms import FIXED, Entries, Form

#: The bytes that one parameter takes, for each other one in its row.
BYTES_A_PAIR = 100


def build_form(task: Task, dynamics: Dynamics, memory_limit: float, mask: Array | None = None) -> Form:
    """Return the form that `dynamics` asks for, or refuse it. `mask` may be narrower than the task's."""
    mask = task.mask if mask is None else mask
    stations, gains = stations_of(mask), _Gains(task, mask)
    if dynamics is not None and not stations:
        raise ValueError(
            "structure lets no control read anything, so dynamics has nothing to act on; allow a link"
        )
    orders = _orders(dynamics, stations) if isinstance(dynamics, Order) else [0] * len(stations)
    pairs = sum(
        (len(each.controls) + k) * (len(each.reads) + k) ** 2
        for each, k in zip(stations, orders, strict=True)
    )
    require_memory(
        pairs * BYTES_A_PAIR / 8, memory_limit, "the search for the controller", "allow fewer links or states"
    )
    if isinstance(dynamics, Order):
        return _fixed_order(task, mask, stations, orders, gains)
    if dynamics is not None:
        return _pid(task, mask, stations, dynamics, gains)
    task.require_direct(mask, "a static gain")
    gain = gains.term(mask)
    anatomy = Anatomy("static", tuple(stations), (), {}, {})
    return Form(
        task, mask, gain._replace(factors=-gain.factors), {"kp": gain}, sparse.csr_array((0, 0)), anatomy
    )


class _Gains:
    """Hands out parameters. Tied entries of one term share theirs."""

    def __init__(self, task: Task, mask: Array) -> None:
        self.count, self._width, self._places = 0, mask.shape[1], np.flatnonzero(task.mask)
        self._ties = task.ties

    def ties(self, rows: Array, columns: Array) -> Array:
        """Return the tie labels of some entries."""
        return self._ties[np.searchsorted(self._places, rows * self._width + columns)]

    def term(self, pattern: Array) -> Entries:
        """Return a gain on some entries of the mask."""
        rows, columns = np.divmod(np.flatnonzero(pattern), self._width)
        ties = self.ties(rows, columns)
        owners = np.unique(np.where(ties > 0, -ties, np.arange(len(rows))), return_inverse=True)[1]
        return Entries.of(rows, columns, self.new(owners.max(initial=-1) + 1)[owners], 1.0)

    def new(self, count: int) -> Array:
        """Return some parameters that are not in use."""
        self.count += count
        return np.arange(self.count - count, self.count)


def _orders(dynamics: Order, stations: Sequence[Station]) -> list[int]:
    if isinstance(dynamics.k, int):
        return [dynamics.k] * len(stations)
    if len(dynamics.k) != len(stations):
        raise ControlDimension(
            f"k of Order has {len(dynamics.k)} entries, but the structure has "
            f"{counted(len(stations), 'station')}, each a set of controls that read the same signals; give "
            "one number for all, or one for each"
        )
    return list(dynamics.k)


def _fixed_order(task: Task, mask: Array, stations: list[Station], orders: list[int], gains: _Gains) -> Form:
    (m, p), parts, first, twins, owners = (
        mask.shape,
        [],
        0,
        dict[tuple[object, ...], Array](),
        dict[int, object](),
    )
    for index, (station, k) in enumerate(zip(stations, orders, strict=True)):
        stations[index] = station = station._replace(states=first + np.arange(k))
        rows, columns = np.r_[station.controls, m + station.states], np.r_[station.reads, p + station.states]
        free = np.ones((len(rows), len(columns)), bool)
        if k:
            free[: len(station.controls), : len(station.reads)] = task.direct[station.reads]
        else:
            task.require_direct(mask * np.isin(np.arange(m), station.controls)[:, None], "dynamics=Order(0)")
        ties = gains.ties(station.controls[:, None], station.reads)
        key = (ties.shape, ties.tobytes(), k, free.tobytes()) if ties.any() else (index,)
        whole = ties.all() and len(np.unique(ties)) == ties.size
        if ties.any() and not (whole and all(owners.setdefault(label, key) == key for label in ties.flat)):
            raise ValueError(
                "with dynamics=Order, the ties of structure must tie whole stations of one order and one "
                "kind of sensors, entry by entry, as Structure.blocks(..., shared=True) does; PI and PID "
                "take any ties"
            )
        i, j = np.nonzero(free)
        twins[key] = twins[key] if key in twins else gains.new(len(i))
        parts.append(Entries.of(rows[i], columns[j], twins[key], 1.0))
        first += k
    names = tuple(
        f"{task.labels.controls[each.controls[0]]}_state{k + 1}"
        for each in stations
        for k in range(len(each.states))
    )
    return Form(
        task,
        mask,
        _joined(parts),
        {},
        sparse.csr_array((0, first)),
        Anatomy("Order", tuple(stations), names, {}, {}),
    )


def _pid(task: Task, mask: Array, stations: list[Station], dynamics: PI | PID, gains: _Gains) -> Form:
    (m, p), dt, kind = mask.shape, float(task.plants.dt or 0), type(dynamics).__name__
    lags = {name: lag for name in ("rolloff", "filter") if (lag := getattr(dynamics, name, None)) is not None}
    if "rolloff" not in lags:
        task.require_direct(mask, f"dynamics={kind} without a rolloff")
    integrated, pattern = integrated_signals(task, stations, dynamics), np.zeros(mask.shape, bool)
    for station, signals in zip(stations, integrated, strict=True):
        pattern[np.ix_(station.controls, signals)] = True
    with_integral, without = (gains.ties(*np.nonzero(each)) for each in (pattern, mask & ~pattern))
    if np.intersect1d(with_integral, without).any():
        raise ValueError(
            f"signals of {kind} integrates only some of the entries that structure ties; name the same "
            "signals at each tied station"
        )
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

    _, signals, integrators = table["integral"]
    parts = [
        acting("kp", "rolloff", -1.0),
        acting("ki", "integral", -1.0),
        Entries.of(m + integrators, signals, FIXED, dt or 1.0),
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
    penalty = math.sqrt(dynamics.weight) * sparse.eye_array(len(names), format="csr")[integrators]
    return Form(
        task, mask, _joined(parts), terms, penalty, Anatomy(kind, tuple(stations), tuple(names), {}, lags)
    )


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


def _joined(parts: Sequence[Entries]) -> Entries:
    return Entries(*map(np.concatenate, zip(*parts, strict=True)))
