# Plain stochastic gradient descent, as in the paper's algorithm.
kind: sgd
