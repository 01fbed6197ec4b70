"""The loop: asking for runs, telling their results, and driving a solver."""
