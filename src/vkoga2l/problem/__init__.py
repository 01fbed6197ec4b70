"""The statement of a problem: ranges, distributions, formulas and aims. It needs no model and no torch."""
