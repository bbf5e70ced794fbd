"""The step of a descent on a maximum: a small quadratic program, solved in its dual by an active set."""

import numpy as np

from .._base.arrays import Array

#: What is added to the diagonal, as a share of it. The gradients of active parts are often dependent.
RIDGE = 1e-10


def multipliers(products: Array, values: Array, costs: int, price: float, bounds: int = 0) -> Array:
    """Return the weights z of the parts' gradients in the step -H G' z, where `products` is G H G'.

    The step minimizes the largest of the first `costs` linearized values, plus `price` times the largest
    excess of the others over zero, plus half its squared length. So the costs' weights sum to 1, and the
    others to at most `price`. The last `bounds` values stay at or below zero, at any price.
    """
    if len(values) == 1:
        return np.ones(1)
    # One more part, which is always zero, takes up the rest of the price.
    count, values = len(values) + 1, np.append(values, 0.0)
    soft = np.r_[: count - 1 - bounds, count - 1]
    group, system = count + (soft >= costs), np.zeros((count + 2, count + 2))
    system[: count - 1, : count - 1] = products
    system[np.arange(count), np.arange(count)] += RIDGE * system.diagonal()[:count] + 1e-14
    system[soft, group] = system[group, soft] = 1
    right, weights = np.r_[values, 1.0, price], np.zeros(count)
    active = [int(np.argmax(values[:costs])), count - 1]
    weights[active] = 1.0, price
    for _ in range(4 * count):
        chosen = [*active, count, count + 1]
        try:
            solution = np.linalg.solve(system[chosen][:, chosen], right[chosen])
        except np.linalg.LinAlgError:
            break
        target, present = solution[:-2], weights[active]
        if (target < 0).any():
            shares = np.where(target < 0, present / (present - target), np.inf)
            weights[active] = present + shares.min() * (target - present)
            blocking = shares == shares.min()
            weights[np.compress(blocking, active)] = 0
            active = np.compress(~blocking, active).tolist()
            continue
        weights[active] = target
        excess = values - system[:count, chosen] @ solution
        excess[active] = 0
        if not excess.max() > 1e-12:
            break
        # Hundreds of bounds may be met, so all that are broken join at once.
        joining = excess > 1e-12
        joining[soft] = False
        active += np.flatnonzero(joining).tolist() or [int(np.argmax(excess))]
    return weights[:-1]
