"""The cost model and the replication policies. Nothing here does I/O or reads a clock."""
