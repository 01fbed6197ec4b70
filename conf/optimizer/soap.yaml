# Adam in the eigenbases of each matrix's gradients.
kind: soap
