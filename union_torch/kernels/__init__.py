"""The hot operators, which are union sums and trellises. Internal: call them through ``union_torch.functional``.

Each has a folder. Its ``__init__`` registers it with torch, ``reference`` defines it in plain torch, and ``cpu`` and
``triton`` hold the kernels that it has. ``backends`` chooses among them.
"""
