# A on the inputs and on nonlinear.units hidden units, each a tanh.
kind: units
