"""Prices recorded events, and carries them between files and topics."""
