"""Networks, samplers, perturbers and the model folder. Knows torch and no xarray."""
