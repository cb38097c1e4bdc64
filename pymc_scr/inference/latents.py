"""What a fit stores, and how it comes from the kernel pass that judged the draw."""

from collections.abc import Sequence
from itertools import product

import pymc as pm
from pytensor.graph import Apply, graph_replace

from .._compat.pymc import get_default_varnames
from .._compat.pytensor import applys_between
from ..errors import ModelError, some
from ..models.frame import find_frame
from ..ops.base import KernelOp, Tensor
from ..ops.likelihoods import ExpectedDetected
from ..steps.base import Point
from ..steps.sweep import latent_variables

MOST_STORED_BYTES = 300_000_000


def kept_variables(
    model: pm.Model, point: Point, draws: int, var_names: Sequence[str] | None
) -> list[Tensor]:
    """What a fit stores, as tensors of the value variables. Latents are left out if too large."""
    kept = get_default_varnames(model.unobserved_value_vars, include_transformed=False)
    if var_names is not None:
        names = [variable.name for variable in kept]
        wanted = [var_names] if isinstance(var_names, str) else list(var_names)
        if unknown := [name for name in wanted if name not in names]:
            raise ModelError(
                f"var_names has {some(map(repr, unknown))}, which the model lacks. "
                f"Choose from {some(names, 30)}."
            )
        return [variable for variable in kept if variable.name in wanted]
    latents = [model.rvs_to_values[rv].name for rv in latent_variables(model)]
    is_large = draws * sum(point[name].nbytes for name in latents) > MOST_STORED_BYTES
    return [variable for variable in kept if not (is_large and variable.name in latents)]


def logp_and_variables(
    model: pm.Model, logp: Tensor, variables: Sequence[Tensor]
) -> tuple[Tensor, list[Tensor]]:
    """The log density, and the variables with a closed model's N drawing on its kernel pass.

    PyMC rewrites the two apart, so `share_one_pass` cannot always see that they agree.
    """
    variables = list(variables)
    names = [variable.name for variable in variables]
    # A hand-written N may call the same kernel with other parameters.
    if "N" in names and find_frame(model) is not None:
        abundance = variables[names.index("N")]
        for own, other in product(_kernel_nodes(abundance), _kernel_nodes(logp)):
            if isinstance(own.op, ExpectedDetected) and (found := own.op.found_in(other.op)):
                shared = {own.outputs[0]: other.outputs[found[0]]}
                variables[names.index("N")] = graph_replace(abundance, shared)
    return logp, variables


def _kernel_nodes(tensor: Tensor) -> list[Apply]:
    return [node for node in applys_between([], [tensor]) if isinstance(node.op, KernelOp)]
