"""Finding the inputs that explain measurements."""
