# As in the paper's experiments.
kind: adam
