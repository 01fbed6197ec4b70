# Matérn 5/2 with many rows. With few, the data choose.
family: auto
