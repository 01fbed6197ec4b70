"""The one pipeline behind every entry point, cut into stages."""
