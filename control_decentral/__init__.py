"""Certified structured H2 controllers for uncertain plants, for python-control."""

import logging as _logging

from . import conic, operators, plants
from ._api.analyze import Analysis, analyze
from ._api.design import decentralized_h2
from ._api.path import SparsityPath, sparsity_path
from ._api.problem import DesignProblem, design_problem
from ._call.errors import ConvergenceError, InfeasibleError, SynthesisError
from ._check.certificate import Certificate
from ._model.delays import with_delays
from ._model.parameters import Parameters
from ._model.requirements import Damping, DecayRate, HinfBound, MaxFrequency
from ._model.structure import Structure
from ._model.uncertainty import Box, Polytope
from ._results.controller import Controller
from .conic import Settings

__all__ = [
    "Analysis",
    "Box",
    "Certificate",
    "Controller",
    "ConvergenceError",
    "Damping",
    "DecayRate",
    "DesignProblem",
    "HinfBound",
    "InfeasibleError",
    "MaxFrequency",
    "Parameters",
    "Polytope",
    "Settings",
    "SparsityPath",
    "Structure",
    "SynthesisError",
    "analyze",
    "conic",
    "decentralized_h2",
    "design_problem",
    "operators",
    "plants",
    "sparsity_path",
    "with_delays",
]

_logging.getLogger(__name__).addHandler(_logging.NullHandler())
