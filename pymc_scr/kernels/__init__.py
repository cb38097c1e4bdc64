"""The arithmetic: arrays in, arrays out, compiled by numba. No PyTensor and no pandas."""
