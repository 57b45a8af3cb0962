"""The agent's HTTP: the routes for clients and for other agents."""
