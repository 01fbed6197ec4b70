"""Decisions made with a fitted model: its best inputs, the next runs, and which inputs matter."""
