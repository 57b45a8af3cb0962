"""The parts of the read path: finding an object, and streaming it from another site."""
