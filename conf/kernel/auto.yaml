# Matérn or Gaussian, with the smoothness chosen from the data.
family: auto
