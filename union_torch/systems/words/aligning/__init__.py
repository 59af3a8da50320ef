"""Timing the words of a transcript of any length."""
