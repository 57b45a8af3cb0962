"""One self-contained page about a replay, for someone deciding whether to adopt dynrep."""
