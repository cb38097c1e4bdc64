"""Every undocumented part of PyMC, PyTensor, nutpie and numba that the package relies on."""
