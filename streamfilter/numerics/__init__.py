"""Vectorised elementary functions, random numbers and resampling. Internal."""
