"""`dynrep recover`: builds a catalog from what the sites know.

`gathering.py` collects the evidence, `verdict.py` decides each object from it, and `run.py` writes the new
catalog and hands the stores to it.
"""
