"""The audit's process: it follows the journal and the topic, stores what it finds, and reports it."""
