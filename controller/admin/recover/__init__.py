"""`dynrep recover`: builds a catalog from what the sites know.

`former.py` reads what is left of the old catalog, `gathering.py` collects the evidence, `candidates.py` names
each site's bytes, `verdict.py` decides each object from it, and `run.py` writes the new catalog and hands the
stores to it.
"""
