"""Turning files and objects in memory into tables of cells."""
