"""Delays on the elements of a transfer matrix."""

from typing import Any, overload

import numpy as np
from control import ControlDimension, StateSpace, TransferFunction, pade

from .._base.arrays import Array
from .._base.checks import finite
from .._base.labelled import aligned
from .._realize.models import expression as ex
from .._realize.models.realize import whole_samples
from .model import Model, as_model, joined, parts_of, require_order, transfer
from .symbols import delay

#: Each sample of a delay becomes a state.
_MOST_SAMPLES = 10_000
#: The attribute in which an approximant keeps its true elements. It holds plain arrays, so that the
#: TransferFunction can be unpickled without this package.
_MEMORY = "_true_delays"


@overload
def with_delays(G: TransferFunction, delays: Any, order: int = 3) -> TransferFunction: ...
@overload
def with_delays(G: TransferFunction | StateSpace | Model, delays: Any, order: None) -> Model: ...
def with_delays(G: Any, delays: Any, order: int | None = 3) -> Any:
    """Return a transfer matrix with a delay on each element.

    With ``order=None`` the delays are exact. Otherwise each element is multiplied by
    ``control.pade(delay, order)``, and the guarantees of a design are for that rational model; the call warns
    if the true delays break them. In discrete time the delays are always exact.

    Parameters
    ----------
    G : control.TransferFunction
        The plant without its delays. With ``order=None``, also a `control.StateSpace` or a `Model`.
    delays : float or array_like
        One delay for all elements, or a matrix with a row for each output and a column for each input, in
        the time unit of `G`. In discrete time each must be a whole number of sampling periods, at most
        10,000; with ``dt=True`` they count samples. The labels of a pandas table are matched to the signals.
        With ``order=None`` a delay may be whatever `delay` takes, such as an `Uncertain`.
    order : int or None, optional
        The order of the Pade approximants, from 1 to 20. Each delay adds that many states.

    Returns
    -------
    control.TransferFunction or Model
        With the signal names and the time base of `G`. It is a `Model` if `order` is None.

    Examples
    --------
    >>> import control as ct
    >>> with_delays(ct.tf(1, [1, 1]), 2, order=None)
    <Model: 'u[0]' -> 'y[0]'; 1 dead time>
    >>> with_delays(ct.tf(1, [1, 1]), 2, order=1).den[0][0]
    array([1., 2., 1.])
    """
    if not isinstance(G, TransferFunction | StateSpace | Model) or not (
        order is None or isinstance(G, TransferFunction)
    ):
        raise TypeError(
            f"G must be a control.TransferFunction, but is of type {type(G).__name__}; "
            "build one with control.tf. With order=None it may also be a StateSpace or a Model"
        )
    if order is None:
        return _exact(as_model(G, "G"), delays)
    return _approximated(G, delays, order)


def _approximated(G: TransferFunction, delays: Any, order: int) -> TransferFunction:
    require_order(order)
    if _is_symbolic(delays):
        raise TypeError("delays holds a Model, such as an Uncertain, which needs order=None")
    times = _read_delays(delays, G)
    if G.dt:
        times = _samples(times, G.dt)
    numerators, denominators = np.empty(times.shape, dtype=object), np.empty(times.shape, dtype=object)
    for place, time in np.ndenumerate(times):
        top, bottom = ([1.0], np.eye(1, time + 1)[0]) if G.dt else _approximant(float(time), order)
        numerators[place] = np.convolve(G.num_array[place], top)
        denominators[place] = np.convolve(G.den_array[place], bottom)
    # A static G has no time base of its own, but an approximant is in continuous time.
    dt = 0 if G.dt is None and times.any() else G.dt
    result = TransferFunction(numerators, denominators, dt, inputs=G.input_labels, outputs=G.output_labels)
    rational, earlier = _remembered(G) or (_coefficients(G), 0)
    if not dt and np.any(times + earlier):
        setattr(result, _MEMORY, (_coefficients(result), rational, times + earlier))
    return result


def is_approximant(G: Any) -> bool:
    """Whether a system is a result of `with_delays` with Padé approximants."""
    return _remembered(G) is not None


def with_true_delays(G: TransferFunction) -> Model:
    """Return the model that an approximant stands for."""
    memory = _remembered(G)
    assert memory is not None
    rational = TransferFunction(*memory[0], 0, inputs=G.input_labels, outputs=G.output_labels)
    return with_delays(rational, memory[1], order=None)


def _remembered(G: Any) -> tuple[list[Any], Array] | None:
    """Return an approximant's coefficients without the delays, and the delays, unless it has been edited."""
    given, *memory = getattr(G, _MEMORY, [None])
    return (memory[0], memory[1]) if memory and given == _coefficients(G) else None


def _coefficients(G: TransferFunction) -> list[Any]:
    return [[[each.tolist() for each in row] for row in part] for part in (G.num_array, G.den_array)]


def _exact(G: Model, delays: Any) -> Model:
    if _is_symbolic(delays):
        given = as_model(delays, "delays")
        scalars = ex.split(transfer(given))
        index = np.arange(given.noutputs * given.ninputs).reshape(given.shape)
        # A vector of delays is read as a row, whichever way G lies.
        index = _fitted(index.squeeze() if 1 in G.shape or index.size == 1 else index, G)
        nodes = [scalars.get(divmod(k, given.ninputs), ex.ZERO) for k in index.ravel().tolist()]
        factors = [transfer(delay(joined(node, [given]))) for node in nodes]
        return joined(_delayed(transfer(G), factors), [G, given], parts_of(G).inputs, parts_of(G).outputs)
    times, node = _read_delays(delays, G), transfer(G)
    if G.dt:
        _samples(times, G.dt)
    # If each delay is one of its input plus one of its output, the states of G are needed only once.
    before = times.min(axis=0)
    after = (times - before).min(axis=1, keepdims=True)
    for part in (before, after) if np.allclose(before + after, times, rtol=1e-14, atol=0) else (times,):
        node = _delayed(node, [transfer(delay(time)) for time in np.broadcast_to(part, G.shape).flat])
    return joined(node, [G], parts_of(G).inputs, parts_of(G).outputs)


def _delayed(node: ex.Node, factors: list[ex.Node]) -> ex.Node:
    """Return a matrix with each element times its factor. Those are listed row by row."""
    rows, columns = node.shape
    by_input, by_output = factors[:columns], factors[::columns]
    if factors == by_input * rows:
        return ex.multiplied(node, ex.diagonal(by_input))
    if factors == [each for each in by_output for _ in range(columns)]:
        return ex.multiplied(ex.diagonal(by_output), node)
    elements = ex.split(node).items()
    return ex.assembled(
        node.shape, [(i, j, ex.multiplied(factors[i * columns + j], g)) for (i, j), g in elements]
    )


def _is_symbolic(delays: Any) -> bool:
    if isinstance(delays, list | tuple) or (isinstance(delays, np.ndarray) and delays.dtype == object):
        return any(map(_is_symbolic, delays.flat if isinstance(delays, np.ndarray) else delays))
    return isinstance(delays, Model)


def _read_delays(delays: Any, G: TransferFunction | Model) -> Array:
    times = _fitted(finite(aligned(delays, "delays", G.output_labels, G.input_labels), "delays"), G)
    if times.min() < 0:
        raise ValueError(f"delays has the negative entry {times.min():.6g}; a delay must be at least 0")
    return times


def _fitted(times: Array, G: TransferFunction | Model) -> Array:
    """Return an entry for each element."""
    shape = (G.noutputs, G.ninputs)
    if times.ndim == 0 or (times.ndim == 1 and min(shape) == 1 and len(times) == max(shape)):
        times = np.resize(times, shape)
    if times.shape != shape:
        raise ControlDimension(
            f"delays has shape {times.shape}, but G has (outputs, inputs) = {shape}; give a matrix of that "
            "shape, or one delay for all elements"
        )
    return times


def _samples(times: Array, dt: float) -> Array:
    if times.max() > _MOST_SAMPLES * dt:
        raise ValueError(
            f"delays has the entry {times.max():.6g}, which is more than {_MOST_SAMPLES:,} samples, and each "
            "sample becomes a state; sample G more slowly"
        )
    for time in times.flat:
        if whole_samples(time, dt) is None:
            raise ValueError(
                f"delays has the entry {time:.12g}, which is {time / dt:.12g} samples of G (dt={dt}); "
                "round it to whole samples, or add the delays before sampling"
            )
    return np.rint(times / dt).astype(int)


def _approximant(time: float, order: int) -> tuple[list[float], list[float]]:
    # The coefficients grow like (order / delay)^order, and their squares must stay within the floats.
    if time and order * abs(np.log10(time) - np.log10(order)) > 140:
        raise ValueError(
            f"delays has the entry {time:.3g}, whose approximant of order {order} has coefficients out of "
            "range; change the unit of time or lower the order, or set a negligible delay to 0"
        )
    return pade(time, order)
