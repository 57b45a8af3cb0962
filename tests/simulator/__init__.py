"""The real core and the real agent logic in virtual time, under faults that a seed picks."""
