"""Yields, scatter and Sobol indices under a distribution of the inputs."""
