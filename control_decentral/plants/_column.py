"""Wood and Berry's distillation column."""

from functools import partial

from control import TransferFunction

from .._spec.delays import with_delays
from .._spec.parameters import Parameters
from .._spec.structure import Structure
from ._example import Example, read_spread

#: Each element's steady gain, and its time constant and delay in minutes.
_GAINS = {"k11": 12.8, "k12": -18.9, "k21": 6.6, "k22": -19.4}
_LAGS, _DELAYS = ((16.7, 21.0), (10.9, 14.4)), ((1, 3), (7, 3))


def wood_berry(*, spread: float = 0.1, order: int = 3) -> Example:
    """Return a column that separates methanol from water, with two loops that interact and have delays.

    Each element is ``k exp(-delay s) / (lag s + 1)``, with time in minutes. The reflux reads the top
    composition, and the steam the bottom one. Its `options` are ``Q=1, R=1``.

    Parameters
    ----------
    spread : float, optional
        The fraction by which each of the gains ``k11``, ``k12``, ``k21`` and ``k22`` varies. From 0.1706 on,
        the steady gain matrix can be singular, and no controller with integral action in both loops exists.
    order : int, optional
        The order of the Pade approximants of the delays.

    Returns
    -------
    Example
        A `control.TransferFunction` from ``reflux`` and ``steam`` to ``top`` and ``bottom``. The
        uncertainty is a `Parameters`.

    Notes
    -----
    The usual PI tuning to compare with is Luyben's BLT (biggest log modulus): the gains 0.375 and -0.075,
    with integral times of 8.29 and 23.6 minutes.

    References
    ----------
    R. K. Wood and M. W. Berry, "Terminal composition control of a binary distillation column", Chemical
    Engineering Science 28(9), 1973.

    Examples
    --------
    >>> wood_berry().sys.dcgain()
    array([[ 12.8, -18.9],
           [  6.6, -19.4]])
    """
    spread, model = read_spread(spread), partial(_column, order)
    ranges = {name: (gain - spread * abs(gain), gain + spread * abs(gain)) for name, gain in _GAINS.items()}
    return Example(model(**_GAINS), Structure([[1, 0], [0, 1]]), Parameters(model, ranges), {"Q": 1, "R": 1})


def _column(order: int, k11: float, k12: float, k21: float, k22: float) -> TransferFunction:
    gains, lags = [[[k11], [k12]], [[k21], [k22]]], [[[lag, 1] for lag in row] for row in _LAGS]
    G = TransferFunction(gains, lags, 0, inputs=["reflux", "steam"], outputs=["top", "bottom"])
    delayed = with_delays(G, _DELAYS, order)
    delayed.name = "wood_berry"
    return delayed
