"""What CUDA refuses, and what makes the host wait for it. Each function takes one call of an ATen operator."""

import torch

from tests.gpu.simulator.memory import is_pinned, tensors_in

MATRIX_PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "mv", "addmv"}
_COPIES = {"copy_", "_to_copy"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_FILLS = {"fill", "fill_", "masked_fill", "masked_fill_", "index_fill", "index_fill_"}
# These read an error code or a range on the host, though no shape depends on it.
_CHECKED = {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig", "linalg_pinv", "histc"}
_VALUE_TAGS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


def refusal(operator, name, arguments, keywords):
    """Why CUDA would raise an error, if it would."""
    generator = keywords.get("generator")
    if generator is not None and generator.device.type == "cpu":
        return "a CPU generator for a CUDA tensor"
    tensors = tensors_in((arguments, keywords))
    if name in MATRIX_PRODUCTS and not (tensors[0].is_floating_point() or tensors[0].is_complex()):
        return "a matrix product of integers"
    hosts = [tensor for tensor in tensors if not tensor.is_cuda]
    if not hosts or len(hosts) == len(tensors) or name in _COPIES:
        return None
    if name in _INDEXING:
        if not arguments[0].is_cuda:
            return "a CPU tensor is indexed or filled by a CUDA tensor"
        hosts = [values for values in arguments[2:3] if not values.is_cuda]
    # A CPU tensor with no dimensions passes as a number, where a number would do.
    takes_numbers = torch.Tag.pointwise in operator.tags or name in _FILLS | _INDEXING or name.startswith("_foreach")
    writes_to_host = name.endswith("_") and not tensors[0].is_cuda
    if writes_to_host or any(tensor.dim() or not takes_numbers for tensor in hosts):
        return f"{name} is given tensors on both cuda:0 and the CPU"
    return None


def crossing(operator, name, arguments, keywords):
    """``"wait"``, ``"blocking copy"`` or ``"copy"``, if the call reads from the GPU or sends data to it."""
    if name == "copy_":
        return _copy(arguments[1], arguments[0].is_cuda, arguments[2:] == (True,))
    if name == "_to_copy":
        target = keywords.get("device") or arguments[0].device
        return _copy(arguments[0], target.type == "cuda", keywords.get("non_blocking"))
    if name in _INDEXING:
        return _indexing(*arguments[1:3])
    if name in _FILLS:
        reads_value = not name.startswith("fill") and torch.is_tensor(arguments[-1]) and arguments[-1].is_cuda
        return "wait" if reads_value else None
    if name in _CHECKED or (_VALUE_TAGS.intersection(operator.tags) and keywords.get("output_size") is None):
        return "wait"
    return None


def _copy(source, to_gpu, non_blocking):
    if source.is_cuda == to_gpu or not source.numel():
        return None
    if not to_gpu:
        return "wait"
    return "copy" if non_blocking and is_pinned(source) else "blocking copy"


def _indexing(indices, values=None):
    indices = tensors_in(indices)
    masks = [index for index in indices if index.dtype == torch.bool and index.is_cuda]
    host_values = values is not None and not values.is_cuda
    if masks:
        is_masked_fill = host_values and len(indices) == 1
        return None if is_masked_fill else "wait"
    return "blocking copy" if host_values or not all(index.is_cuda for index in indices) else None
