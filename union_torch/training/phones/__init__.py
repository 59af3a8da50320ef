"""What only a model of phones needs: alignment, tying, distorted speech and its optimiser."""
