"""`dynrep demo`, and the workload that it shares with `dynrep load`."""
