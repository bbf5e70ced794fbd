"""Builds the form that `dynamics` asks for."""

from .._base.arrays import Array
from .._base.memory import require_memory
from .._loop.stations import stations_of
from .._loop.task import Task
from .._spec.dynamics import Dynamics, Order, Tunables
from .fixed_order import fixed_order_form, station_orders
from .forms import Form
from .gains import pid_form, static_form
from .tunable import tunable_form

#: The bytes that one parameter takes, for each other one in its row.
BYTES_A_PAIR = 100


def build_form(task: Task, dynamics: Dynamics, memory_limit: float, mask: Array | None = None) -> Form:
    """Return the form that `dynamics` asks for, or refuse it. `mask` may be narrower than the task's."""
    if isinstance(dynamics, Tunables):
        return tunable_form(task, dynamics)
    mask = task.mask if mask is None else mask
    stations = stations_of(mask)
    if dynamics is not None and not stations:
        raise ValueError(
            "structure lets no control read anything, so dynamics has nothing to act on; allow a link"
        )
    orders = station_orders(dynamics, stations) if isinstance(dynamics, Order) else [0] * len(stations)
    pairs = sum(
        (len(each.controls) + k) * (len(each.reads) + k) ** 2
        for each, k in zip(stations, orders, strict=True)
    )
    require_memory(
        pairs * BYTES_A_PAIR / 8, memory_limit, "the search for the controller", "allow fewer links or states"
    )
    if isinstance(dynamics, Order):
        return fixed_order_form(task, mask, stations, orders)
    return static_form(task, mask, stations) if dynamics is None else pid_form(task, mask, stations, dynamics)
