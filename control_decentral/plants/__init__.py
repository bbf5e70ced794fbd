"""Example plants, built from their equations.

Each function returns an `Example`, whose fields are the arguments of ``decentralized_h2``.
"""

from ._column import wood_berry
from ._example import Example
from ._grid import power_grid
from ._ma import ma_example
from ._mass_spring import mass_spring_chain
from ._platoon import platoon
from ._power import power_network
from ._tank import quadruple_tank
from ._two_area import two_area
from ._two_masses import two_masses

__all__ = [
    "Example",
    "ma_example",
    "mass_spring_chain",
    "platoon",
    "power_grid",
    "power_network",
    "quadruple_tank",
    "two_area",
    "two_masses",
    "wood_berry",
]
