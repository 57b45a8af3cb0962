"""Real servers on loopback. Each class is a context manager, and works without pytest."""
