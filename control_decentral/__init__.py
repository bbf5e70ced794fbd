"""Certified structured H2 controllers for uncertain plants, for python-control."""

import logging as _logging

from . import _storage as _storage
from . import conic, operators, plants
from ._api.analyze import analyze
from ._api.design import decentralized_h2
from ._api.files import load, save
from ._api.path import sparsity_path
from ._api.problem import design_problem
from ._call.errors import ConvergenceError, InfeasibleError, SynthesisError
from ._check.certificate import Certificate
from ._results.analysis import Analysis
from ._results.controller import Controller
from ._results.digital import Digital
from ._results.path import SparsityPath
from ._results.problem import DesignProblem
from ._spec.delays import with_delays
from ._spec.dynamics import PI, PID, Order
from ._spec.gains import MaxGain, Sensitivity
from ._spec.model import Model
from ._spec.parameters import Parameters
from ._spec.requirements import Damping, DecayRate, HinfBound, MaxFrequency, MaxRMS
from ._spec.robustness import Integrity, Margins, Unmodelled
from ._spec.scenarios import Scenarios
from ._spec.structure import Structure
from ._spec.symbols import Tunable, Uncertain, block, delay, s, ss
from ._spec.uncertainty import Box, Polytope
from .conic import Settings

__all__ = [
    "PI",
    "PID",
    "Analysis",
    "Box",
    "Certificate",
    "Controller",
    "ConvergenceError",
    "Damping",
    "DecayRate",
    "DesignProblem",
    "Digital",
    "HinfBound",
    "InfeasibleError",
    "Integrity",
    "Margins",
    "MaxFrequency",
    "MaxGain",
    "MaxRMS",
    "Model",
    "Order",
    "Parameters",
    "Polytope",
    "Scenarios",
    "Sensitivity",
    "Settings",
    "SparsityPath",
    "Structure",
    "SynthesisError",
    "Tunable",
    "Uncertain",
    "Unmodelled",
    "analyze",
    "block",
    "conic",
    "decentralized_h2",
    "delay",
    "design_problem",
    "load",
    "operators",
    "plants",
    "s",
    "save",
    "sparsity_path",
    "ss",
    "with_delays",
]

_logging.getLogger(__name__).addHandler(_logging.NullHandler())
