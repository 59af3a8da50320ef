"""A training recipe for each kind of model."""
