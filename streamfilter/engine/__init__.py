"""Ticks in, estimates out. Nothing here reads a file, a socket or a clock."""
