"""PyTensor Ops over the kernels: shapes, gradients and dispatch, with no arithmetic."""
