"""The one rule for how written English is said. It knows nothing of any model."""
