"""Requirements, as the user wrote them, as plain data."""

from dataclasses import astuple
from typing import Any

import numpy as np

from ..._base.wrapper import unwrapped, wrapped
from ..._spec.envelope import Envelope, read_band
from ..._spec.gains import Gain, GainLimit, MaxGain, Sensitivity
from ..._spec.requirements import Damping, DecayRate, HinfBound, MaxFrequency, MaxRMS
from ..._spec.robustness import Errors, Integrity, Margins, Unmodelled
from .arrays import dump_system, expect, load_array, load_names, load_system, plain

_PLAIN = {
    "decay": DecayRate,
    "damping": Damping,
    "frequency": MaxFrequency,
    "hinf": HinfBound,
    "rms": MaxRMS,
    "integrity": Integrity,
}


def dump_requirement(requirement: Any) -> list[Any]:
    """Return its kind, and then its fields."""
    match requirement:
        case Margins(gain_db, phase_deg, at=at):
            return ["margins", gain_db, phase_deg, *(at or ())]
        case Unmodelled():
            weights, keeps = unwrapped(requirement)
            stable = ["unmodelled", *map(dump_system, weights)]
            return ["keeps", stable, dump_requirement(keeps)] if keeps else stable
        case GainLimit():
            (gain, zeros, poles, dt), band, inputs, outputs = unwrapped(requirement)
            roots = (np.array([np.real(each), np.imag(each)], float) for each in (zeros, poles))
            return ["gain", gain, *roots, plain(dt), list(band), list(inputs), list(outputs)]
    return [next(key for key, kind in _PLAIN.items() if isinstance(requirement, kind)), *astuple(requirement)]


def load_requirement(data: list[Any]) -> Any:
    """Undo `dump_requirement`."""
    match data:
        case ["margins", gain_db, phase_deg, *at]:
            return Margins(gain_db, phase_deg, at=at or None)
        case ["unmodelled", *weights]:
            return wrapped(Unmodelled, Errors(tuple(map(load_system, weights))))
        case ["keeps", ["unmodelled", *weights], ["gain", *_] as kept]:
            return wrapped(Unmodelled, Errors(tuple(map(load_system, weights)), load_requirement(kept)))
        case ["gain", gain, zeros, poles, dt, band, inputs, outputs]:
            expect(dt is None or isinstance(dt, int | float), "a time base")
            zeros, poles = (tuple(map(complex, *load_array(each, 2, None))) for each in (zeros, poles))
            record = Gain(
                Envelope(float(gain), zeros, poles, dt),
                read_band(band, "a band"),
                load_names(inputs),
                load_names(outputs),
            )
            return wrapped(MaxGain if outputs else Sensitivity, record)
    return _PLAIN[data[0]](*data[1:])
