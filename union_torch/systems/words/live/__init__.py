"""Recognising sound as it arrives."""
