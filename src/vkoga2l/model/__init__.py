"""The fitted surrogate, its file and its exports. Nothing here imports Lightning."""
