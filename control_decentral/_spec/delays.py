"""Delays on the elements of a transfer matrix."""

from typing import Any

import numpy as np
from control import ControlDimension, TransferFunction, pade
from numpy.typing import ArrayLike

from .._base.arrays import Array
from .._base.checks import finite, whole_number
from .._base.labelled import aligned

#: Past this order, the rounding of a Pade approximant's coefficients outweighs what the order adds.
_HIGHEST_ORDER = 20
#: Each sample of a delay becomes a state.
_MOST_SAMPLES = 10_000
#: How far a number of samples may be from a whole one, relative to its size.
_ROUNDING = 1e-9


def with_delays(G: TransferFunction, delays: ArrayLike, order: int = 3) -> TransferFunction:
    """Return a transfer matrix with a delay on each element.

    In continuous time, each element is multiplied by ``control.pade(delay, order)``. The guarantees of a
    design are for that rational model. In discrete time the delays are exact.

    Parameters
    ----------
    G : control.TransferFunction
        The plant without its delays.
    delays : float or array_like
        One delay for all elements, or a matrix with a row for each output and a column for each input, in
        the time unit of `G`. In discrete time each must be a whole number of sampling periods, at most
        10,000; with ``dt=True`` they count samples. The labels of a pandas table are matched to the signals.
    order : int, optional
        The order of the Pade approximants, from 1 to 20. Each delay adds that many states.

    Returns
    -------
    control.TransferFunction
        With the signal names and the time base of `G`.

    Examples
    --------
    >>> import control as ct
    >>> with_delays(ct.tf(1, [1, 1]), 2, order=1).den[0][0]
    array([1., 2., 1.])
    """
    if not isinstance(G, TransferFunction):
        raise TypeError(
            f"G must be a control.TransferFunction, but is of type {type(G).__name__}; "
            "build one with control.tf"
        )
    if whole_number(order, "order", least=1) > _HIGHEST_ORDER:
        raise ValueError(f"order must be at most {_HIGHEST_ORDER}, but is {order}; 3 to 5 usually suffices")
    times = _read_delays(delays, G)
    if G.dt:
        times = _samples(times, G.dt)
    numerators, denominators = np.empty(times.shape, dtype=object), np.empty(times.shape, dtype=object)
    for place, delay in np.ndenumerate(times):
        top, bottom = ([1.0], np.eye(1, delay + 1)[0]) if G.dt else _approximant(float(delay), order)
        numerators[place] = np.convolve(G.num_array[place], top)
        denominators[place] = np.convolve(G.den_array[place], bottom)
    # A static G has no time base of its own, but an approximant is in continuous time.
    dt = 0 if G.dt is None and times.any() else G.dt
    return TransferFunction(numerators, denominators, dt, inputs=G.input_labels, outputs=G.output_labels)


def _read_delays(delays: Any, G: TransferFunction) -> Array:
    shape = (G.noutputs, G.ninputs)
    times = finite(aligned(delays, "delays", G.output_labels, G.input_labels), "delays")
    if times.ndim == 0 or (times.ndim == 1 and min(shape) == 1 and len(times) == max(shape)):
        times = np.resize(times, shape)
    if times.shape != shape:
        raise ControlDimension(
            f"delays has shape {times.shape}, but G has (outputs, inputs) = {shape}; give a matrix of that "
            "shape, or one delay for all elements"
        )
    if times.min() < 0:
        raise ValueError(f"delays has the negative entry {times.min():.6g}; a delay must be at least 0")
    return times


def _samples(times: Array, dt: float) -> Array:
    if times.max() > _MOST_SAMPLES * dt:
        raise ValueError(
            f"delays has the entry {times.max():.6g}, which is more than {_MOST_SAMPLES:,} samples, and each "
            "sample becomes a state; sample G more slowly"
        )
    samples = times / dt
    whole = np.rint(samples)
    broken = abs(samples - whole) > _ROUNDING * np.maximum(whole, 1)
    if broken.any():
        raise ValueError(
            f"delays has the entry {times[broken][0]:.12g}, which is {samples[broken][0]:.12g} samples of G "
            f"(dt={dt}); round it to whole samples, or add the delays before sampling"
        )
    return whole.astype(int)


def _approximant(delay: float, order: int) -> tuple[list[float], list[float]]:
    # The coefficients grow like (order / delay)^order, and their squares must stay within the floats.
    if delay and order * abs(np.log10(delay) - np.log10(order)) > 140:
        raise ValueError(
            f"delays has the entry {delay:.3g}, whose approximant of order {order} has coefficients out of "
            "range; change the unit of time or lower the order, or set a negligible delay to 0"
        )
    return pade(delay, order)
