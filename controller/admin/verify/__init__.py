"""`dynrep verify`: compares the catalog with what the stores really hold."""
