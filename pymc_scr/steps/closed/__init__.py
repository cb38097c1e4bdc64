"""The samplers of a closed population's latent centres and z, and of the parameters with them."""
