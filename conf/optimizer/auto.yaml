# Adam for a linear A, and SOAP for the deep layer.
kind: auto
