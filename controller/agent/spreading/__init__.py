"""Takes a client's write to the other sites that its placement rule asks for."""
