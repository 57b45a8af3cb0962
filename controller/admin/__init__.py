"""What operators see and order. It all goes through the catalog, so any number of controllers obey."""
