"""The undocumented parts of PyTensor that the package uses."""

# ruff: noqa: F401
from pytensor.compile import optdb
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.rewriting.basic import dfs_rewriter
from pytensor.graph.traversal import applys_between
from pytensor.link.numba.dispatch.basic import (
    get_numba_type,
    numba_njit,
    register_funcify_and_cache_key,
)
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.utils import normalize_size_param
from pytensor.tensor.rewriting.basic import (
    register_canonicalize,
    register_specialize,
    register_useless,
)
