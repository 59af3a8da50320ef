"""Recognisers: the search for words, their confidence, and streams."""
