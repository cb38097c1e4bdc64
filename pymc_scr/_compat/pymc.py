"""The undocumented parts of PyMC that the package uses."""

# ruff: noqa: F401
from pymc.backends import NDArray
from pymc.backends.arviz import coords_and_dims_for_inferencedata, patch_nutpie_idata
from pymc.distributions.continuous import UnitContinuous
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.transforms import _default_transform
from pymc.initial_point import convert_str_to_rv_dict, make_initial_point_fn
from pymc.logprob.abstract import MeasurableOp, _logprob
from pymc.model.core import ValueGradFunction
from pymc.progress_bar import NutpieProgressBarManager
from pymc.pytensorf import normalize_rng_param
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, CompoundStep, StepMethodState
from pymc.step_methods.hmc.base_hmc import BaseHMC
from pymc.step_methods.hmc.quadpotential import QuadPotentialFull
from pymc.util import get_default_varnames, get_random_generator, get_value_vars_from_user_vars
