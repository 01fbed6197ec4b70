# A after a learned monotone warp of each input, whatever warp.enabled says.
kind: warped
