"""The two steps of the paper as Lightning classes. Start reading at module.py, and then callback.py."""
