"""One module for each file format of an event table. `../formats.py` says how to add one."""
