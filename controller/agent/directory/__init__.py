"""One namespace over all sites: each agent's list of every name's latest change. See docs/namespace.md."""
