"""The poles of the uncertain closed loop, and the region that they are required to lie in."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from scipy.sparse.linalg import ArpackNoConvergence, eigs

from ..._base.arrays import Array, Matrix, to_dense
from ..._base.axes import checked_axes
from ..._loop.channels import Poles
from ..._loop.condition import Condition, stability_condition
from ..record import Record
from ..samples import PLOTTED_ORDER, closed, sampled

#: The axes turn logarithmic where the fastest pole is this many times the slowest.
STIFF = 200
#: The region is tested at this many points a side.
RESOLUTION = 800
REGION = "#d5ecd0"
#: Past this many states, only this many poles of a sparse loop are sought, to this accuracy, with this many
#: restarts.
DENSE_STATES, SOUGHT, ACCURACY, RESTARTS = 1000, 30, 1e-10, 20


def plot_poles(record: Record, ax: Any) -> Axes:
    """Draw the poles of sampled plants. Of the proofs' conditions, those without noise are regions."""
    task, conditions = record.task, [proof.condition for proof in record.verified.proofs]
    (nominal, *others), title = _poles(record)
    ax, handles = checked_axes(ax), list[Any]()
    poles = np.concatenate([nominal, *others])
    if others:
        rest = poles[len(nominal) :]
        handles += ax.plot(rest.real, rest.imag, ".", color="C0", ms=3, alpha=0.5, label="sampled plants")
    size = 7 if len(nominal) <= 50 else 3
    handles += ax.plot(nominal.real, nominal.imag, "x", color="black", ms=size, label="nominal plant")
    style: dict[str, Any] = {"color": "C3", "linewidth": 1, "label": "stability boundary"}
    if task.discrete:
        circle = np.exp(1j * np.pi * np.linspace(-1, 1, 801) ** 3)  # finest near 1, where the view may zoom
        handles += ax.plot(circle.real, circle.imag, **style)
        _frame_discrete(ax, poles)
    else:
        handles.append(ax.axvline(0, **style))
        _frame_continuous(ax, poles)
    if regions := [condition for condition in conditions if not condition.noisy]:
        _shade(ax, [stability_condition(task.discrete), *regions])
        handles.append(Patch(color=REGION, label="required region"))
    ax.set(xlabel="real part", ylabel="imaginary part")
    title += f"\nwith Padé approximants of order {PLOTTED_ORDER} for the dead times" * task.plants.has_delays
    ax.set_title(title, fontsize="medium")
    ax.grid(alpha=0.3)
    ax.legend(handles=handles, loc="upper left", ncols=2, fontsize="small")
    return ax


def _poles(record: Record) -> tuple[list[Array], str]:
    """Return the poles of each sampled loop, and a title that says which they are."""
    controller, discrete = record.verified.controller, record.task.discrete
    samples = sampled(record.task.plants, controller)
    loops = [closed(plant, controller, Poles(), discrete).X for plant in samples.plants]
    n, title = loops[0].shape[0], f"Closed-loop poles of {samples.caption}"
    if n > DENSE_STATES and not any(isinstance(X, np.ndarray) for X in loops):
        # Crowded poles do not converge, and those that do need not be the slowest.
        with suppress(ArpackNoConvergence):
            some = f"only the {SOUGHT} nearest {'z = 1' if discrete else 's = 0'}, out of {n:,}"
            return [_slow_poles(X) + discrete for X in loops], f"{title}\n{some}"
    return [np.linalg.eigvals(to_dense(X)) + discrete for X in loops], title


def _slow_poles(X: Matrix) -> Array:
    """Return the eigenvalues nearest zero, from one sparse factorization."""
    start = np.random.default_rng(0).normal(size=X.shape[0])
    return eigs(
        X.tocsc(), SOUGHT, sigma=0, v0=start, tol=ACCURACY, maxiter=RESTARTS, return_eigenvectors=False
    )


def _frame_continuous(ax: Axes, poles: Array) -> None:
    """Show all poles and the imaginary axis, with room for the legend."""
    left, top, slowest = -poles.real.min(), abs(poles.imag).max(), abs(poles).min()
    if abs(poles).max() > STIFF * slowest > 0:
        linear = 10 ** np.floor(np.log10(slowest))
        ax.set_xscale("symlog", linthresh=linear)
        ax.set_yscale("symlog", linthresh=linear)
        top = max(top, 10 * linear)
        ax.set(xlim=(-2 * left, linear / 2), ylim=(-2 * top, 2 * top * (top / linear) ** 0.5))
    else:
        left = max(left, 1e-9 * top)
        top = max(top, 0.2 * left)
        ax.set(xlim=(-1.12 * left, 0.08 * left), ylim=(-1.15 * top, 1.55 * top))


def _frame_discrete(ax: Axes, poles: Array) -> None:
    """Show the unit disc, or only the surroundings of 1 if fast sampling has put all the poles there."""
    if (reach := max(abs(poles - 1).max(), 1e-12)) < 0.2:
        ax.set(xlim=(1 - 2 * reach, 1 + 0.6 * reach), ylim=(-1.1 * reach, 1.5 * reach))
        ax.locator_params(nbins=5)
    else:
        ax.set(xlim=(-1.45, 1.45), ylim=(-1.1, 1.45))
    ax.set_aspect("equal")


def _shade(ax: Axes, regions: Sequence[Condition]) -> None:
    """Fill what all regions contain, on a grid that is even on the screen."""
    x, y = (
        scale.inverted().transform(np.linspace(*scale.transform(np.array(limits)), RESOLUTION))  # type: ignore[call-overload]
        for scale, limits in (
            (ax.xaxis.get_transform(), ax.get_xlim()),
            (ax.yaxis.get_transform(), ax.get_ylim()),
        )
    )
    inside = np.all([region.contains(x + 1j * y[:, None]) for region in regions], axis=0)
    ax.contourf(x, y, inside.astype(float), levels=[0.5, 1.5], colors=[REGION], zorder=0)
