"""The hot operators. Internal: call them through :mod:`union_torch.functional`.

``union``, ``gmm`` and ``hmm`` register the operators with torch. Each of the packages ``reference``, ``cpu`` and
``triton`` implements them in modules of the same three names.
"""
