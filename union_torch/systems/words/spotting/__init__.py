"""Finding the strings of a grammar anywhere in other talk."""
