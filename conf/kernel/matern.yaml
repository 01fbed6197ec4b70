family: matern
nu: 0.5
