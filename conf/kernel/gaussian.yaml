family: gaussian
