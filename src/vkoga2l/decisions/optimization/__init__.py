"""Optima, Pareto fronts and the runs to make next."""
