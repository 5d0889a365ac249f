"""The neural networks, and the sampler of the diffusion model."""
