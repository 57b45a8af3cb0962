"""Reads trace files: their compression, encoding, layout and rows."""
