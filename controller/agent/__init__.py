"""The process at each site. `commands`, `holdings` and `writes` do no I/O except through `ports`."""
