"""The daemon, the site agent and the command line."""
