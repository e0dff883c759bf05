"""Kinetic schemes: their description, their file format and their rate program."""
