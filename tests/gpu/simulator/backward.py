"""Autograd's walk over a graph. Torch's own engine asks the driver for its streams; the nodes are still torch's."""

from collections import defaultdict
from graphlib import TopologicalSorter

import torch


def run_backward(outputs, gradients, _retain, create_graph, inputs, allow_unreachable, accumulate_grad):
    """Takes the place of ``torch.autograd._engine_run_backward``."""
    following = _graph_of([output.grad_fn for output in outputs])
    leaves = {node.variable: node for node in following if hasattr(node, "variable")}
    ends = [tensor.grad_fn or leaves.get(tensor) for tensor in inputs]
    arriving = defaultdict(dict)
    with torch.set_grad_enabled(create_graph):
        for output, gradient in zip(outputs, gradients, strict=True):
            _add(arriving, output.grad_fn, output.output_nr, gradient)
        for node in _in_order(following, set(ends)):
            if not accumulate_grad and hasattr(node, "variable"):
                continue
            given = arriving[node] if node in ends else arriving.pop(node, {})
            for (other, number), gradient in _apply(node, given):
                if other is not None and gradient is not None:
                    _add(arriving, other, number, gradient)
    found = tuple(arriving[node].get(tensor.output_nr) for node, tensor in zip(ends, inputs, strict=True))
    if not allow_unreachable and any(gradient is None for gradient in found):
        raise RuntimeError("one of the differentiated tensors appears to not have been used in the graph")
    return found


def _graph_of(roots):
    """For each node, those that take its gradients."""
    following, coming = {}, list(roots)
    while coming:
        if (node := coming.pop()) not in following:
            following[node] = [other for other, _ in node.next_functions if other is not None]
            coming += following[node]
    return following


def _in_order(following, ends):
    """The nodes from the outputs back. If there are ``ends``, only those that lead to one."""
    needed = {}
    for node in TopologicalSorter(following).static_order():
        if not ends or node in ends or any(other in needed for other in following[node]):
            needed[node] = None
    return reversed(needed)


def _apply(node, given):
    """Each edge that leaves a node, with its gradient."""
    if not given:
        return []
    gradients = [given.get(number) for number in range(len(node._input_metadata))]
    if isinstance(node, torch.autograd.function.BackwardCFunction):  # It answers for arguments that are no tensors too.
        found = _as_tuple(node.apply(*gradients))
        edges = [edge for edge in node.next_functions if edge[0] is not None]
        return zip(
            edges, [one for one, needed in zip(found, node.needs_input_grad, strict=False) if needed], strict=True
        )
    return zip(node.next_functions, _as_tuple(node(*gradients)), strict=False)


def _add(arriving, node, number, gradient):
    like = node._input_metadata[number]
    gradient = gradient.sum_to_size(like.shape).to(like.dtype)
    if not gradient.dim():
        gradient = gradient.to(like.device)
    if gradient.device != like.device:
        raise RuntimeError(f"{node.name()} is given a gradient on {gradient.device} for a tensor on {like.device}")
    before = arriving[node].get(number)
    arriving[node][number] = gradient if before is None else before + gradient


def _as_tuple(value):
    return value if isinstance(value, tuple) else (value,)
