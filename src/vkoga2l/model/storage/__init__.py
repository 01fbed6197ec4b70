"""The model file. docs/reference/formats.md describes it."""
