"""What the user may set, and each method's defaults."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Literal, NamedTuple

from ._cones import positive_integer

GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


class MethodSettings(NamedTuple):
    """The settings with the method's defaults filled in."""

    tol: float
    max_iterations: int
    sigma: float
    tau: float


#: max_iterations, sigma and tau.
_DEFAULTS = {
    "auto": (10_000, 1.0, 1.6),
    "sgs": (10_000, 1.0, 1.6),
    "interior": (10_000, 1.0, 1.6),
    "sweep": (20_000, 1.0, 0.618),
}


@dataclass(frozen=True)
class Settings:
    """Options of the conic solver.

    Parameters
    ----------
    method : {"auto", "sgs", "sweep", "interior"}
        ``"sgs"`` is the accelerated sGS-ALM, ``"sweep"`` the algorithm of Ma et al. as published, and
        ``"interior"`` an interior-point method. ``"auto"`` starts with sGS and hands over to the
        interior-point method as soon as that promises to be faster, which on a large problem is at once.
    tol : float
        The relative residuals at which to stop. Ma et al. stop ``"sweep"`` at 1e-3.
    max_iterations : int, optional
        10,000 by default, and 20,000 for ``"sweep"``.
    time_limit : float, optional
        Seconds; no limit by default.
    sigma : float, optional
        The penalty parameter of the augmented Lagrangian, 1 by default.
    tau : float, optional
        The multiplier's step length: in (0, 2) and 1.6 by default; for ``"sweep"``, in (0, 1.618) and
        0.618 by default.
    memory_limit : float, optional
        Bytes. A problem that is estimated to need more is refused before it is built.

    Examples
    --------
    >>> Settings(method="sgs", tol=1e-8).tol
    1e-08
    """

    method: Literal["auto", "sgs", "sweep", "interior"] = "auto"
    tol: float = 1e-6
    max_iterations: int | None = None
    time_limit: float | None = None
    sigma: float | None = None
    tau: float | None = None
    memory_limit: float = 4e9

    def __post_init__(self) -> None:
        if not isinstance(self.method, str) or self.method not in _DEFAULTS:
            raise ValueError(f"method must be one of {', '.join(map(repr, _DEFAULTS))}, not {self.method!r}")
        if self.max_iterations is not None:
            positive_integer(self.max_iterations, "max_iterations")
        ends = {"tol": 1, "sigma": math.inf, "tau": GOLDEN_RATIO if self.method == "sweep" else 2}
        for name in ("tol", "time_limit", "sigma", "tau", "memory_limit"):
            value = getattr(self, name)
            if value is None and name not in ("tol", "memory_limit"):
                continue
            if isinstance(value, bool) or not isinstance(value, Real):
                raise TypeError(f"{name} must be a number, not {value!r}")
            if not float(value) > 0:
                raise ValueError(f"{name} must be positive, not {value}")
            if name in ends and float(value) >= ends[name]:
                raise ValueError(f"{name} must be below {ends[name]:.4g}, not {value}")
            object.__setattr__(self, name, float(value))


def checked_settings(settings: object) -> Settings:
    """Return the `settings` argument, or the defaults for None."""
    if settings is None:
        return Settings()
    if not isinstance(settings, Settings):
        raise TypeError(f"settings must be a Settings, such as Settings(tol=1e-8), not {settings!r}")
    return settings


def parameters(settings: Settings) -> MethodSettings:
    """Fill in the method's defaults."""
    iterations, sigma, tau = _DEFAULTS[settings.method]
    return MethodSettings(
        settings.tol, settings.max_iterations or iterations, settings.sigma or sigma, settings.tau or tau
    )


def for_method(settings: Settings, method: Literal["auto", "interior"]) -> Settings:
    """Keep only the limits, for a solve that is not the one the user's settings were meant for."""
    return Settings(method, time_limit=settings.time_limit, memory_limit=settings.memory_limit)
