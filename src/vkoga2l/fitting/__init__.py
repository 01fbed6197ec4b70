"""The method. `pipeline.py` lists its stages."""
