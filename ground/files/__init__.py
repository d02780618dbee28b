"""Reading and writing files. `formats.py` lists the formats of samples and event tables, and says how to add one.

Nothing here imports `analysis`, so the corrections' file is read and written in `analysis/corrections.py`.
"""
