"""The sampler of `open_model`: moves of each animal's path, and of the parameters with them."""
