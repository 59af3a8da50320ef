"""The n best strings of words through a graph. It has only a CPU kernel, which ``decoding.n_best`` calls."""
