"""Lets a named tuple's class fix some of its fields, so that branches on them are not compiled."""

from typing import Any

from numba import types
from numba.core import ir
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.ir_utils import build_definitions


def _fixed(kinds: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for kind in kinds:
        if isinstance(kind, types.BaseNamedTuple):
            found |= getattr(kind.instance_class, "FIXED", {}) | _fixed(kind.types)
    return found


@register_pass(mutates_CFG=False, analysis_only=False)
class FoldFixedFields(FunctionPass):
    """Where an argument holds a class with `FIXED`, every attribute so named is that constant."""

    _name = "pymc_scr_fold_fixed_fields"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        if not (fixed := _fixed(state.args)):
            return False
        for block in state.func_ir.blocks.values():
            for statement in block.find_insts(ir.Assign):
                value = statement.value
                if isinstance(value, ir.Expr) and value.op == "getattr" and value.attr in fixed:
                    statement.value = ir.Const(fixed[value.attr], value.loc)
        state.func_ir._definitions = build_definitions(state.func_ir.blocks)
        return True
