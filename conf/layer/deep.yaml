# Matrices and learned activations in turn. The keys deep.* give its size.
kind: deep
