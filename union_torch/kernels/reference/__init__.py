"""Plain torch: any device and dtype, differentiable to any order, and the standard for the other back ends."""
