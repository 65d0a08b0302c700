"""One check for each status. `verdict.py` lists them in order."""
