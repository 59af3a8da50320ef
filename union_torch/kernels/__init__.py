"""The hot operators. Internal: call them through :mod:`union_torch.functional`.

Each operator is registered with torch in a module here. The package ``reference`` defines it in plain torch, and
``cpu`` and ``triton`` hold its kernels. ``backends`` chooses among them.
"""
