"""The durable state, in SQLite or PostgreSQL."""
