"""Completed data, as they are read from an output folder."""
