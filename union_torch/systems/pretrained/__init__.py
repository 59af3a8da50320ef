"""Networks that others trained, as recognisers."""
