"""Readers for the files in which a detector's samples are recorded. `../formats.py` says how to add one."""
