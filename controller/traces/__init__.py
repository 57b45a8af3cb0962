"""Traces: reading them from files and topics, sorting them, and writing what a replay finds."""
