import control as ct
import numpy as np
import pytest

from control_decentral._model.describe import describe_analysis, describe_design

DEFAULTS = {"Q": None, "R": None, "N": None, "nmeas": 0, "memory_limit": 4e9}


@pytest.fixture(scope="session")
def design():
    def describe(sys, structure, uncertainty=None, **options):
        return describe_design(sys, structure, uncertainty, **DEFAULTS | {"ncon": None} | options)

    return describe


@pytest.fixture(scope="session")
def analysis():
    def describe(sys, gain, uncertainty=None, **options):
        return describe_analysis(sys, gain, uncertainty, **DEFAULTS | {"control_inputs": None} | options)

    return describe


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
