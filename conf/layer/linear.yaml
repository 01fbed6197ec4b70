# The paper's z = A x. The keys metric.* give A's structure.
kind: linear
