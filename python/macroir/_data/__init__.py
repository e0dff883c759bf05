"""Recordings, their files and their preparation. Nothing here knows about models."""
