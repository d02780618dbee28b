"""Readers for the files in which a detector's samples are recorded."""
