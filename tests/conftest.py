import control as ct
import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def design():
    """Returns the Task of a design's arguments."""
    from generated import described  # its settings need the profile above

    return lambda *arguments, **options: described(*arguments, **options).task


@pytest.fixture(scope="session")
def plant():
    """Builds a plant with states a, b, c, inputs d, f, g and three outputs; keywords replace its parts."""

    def build(**changes):
        parts = {
            "A": [[-1, 2, 0], [0, -3, 4], [5, 0, -6]],
            "B": [[1, 2, 0], [0, 3, 0], [7, 0, 4]],
            "C": [[1, 0, 2], [0, 0, 0], [0, 1, 0]],
            "D": [[0, 0, 0], [0, 2, 0], [0, 0, 3]],
            "states": ["a", "b", "c"],
            "inputs": ["d", "f", "g"],
        } | changes
        matrices = [parts.pop(key) for key in "ABCD"]
        return ct.ss(*matrices, **parts)

    return build


@pytest.fixture
def mask():
    return np.array([[1, 1, 0], [0, 0, 1]])
