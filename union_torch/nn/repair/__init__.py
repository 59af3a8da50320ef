"""A union in front of any network, which restores the corrupt streams of its input."""

from union_torch.nn.repair.layer import StreamRepair

__all__ = ["StreamRepair"]
