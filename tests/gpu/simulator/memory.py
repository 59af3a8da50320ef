"""CUDA tensors whose memory is the host's."""

import torch

GPU = torch.device("cuda", 0)


def on_gpu(tensor):
    """A CUDA tensor over the memory of a CPU tensor."""
    host = tensor.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(host.data_ptr(), GPU, host.nbytes())
    storage.host = host  # This also keeps the memory alive.
    layout = {"size": tensor.shape, "stride": tensor.stride(), "storage_offset": tensor.storage_offset()}
    result = torch._C._construct_CUDA_Tensor_From_Storage_And_Metadata({"dtype": tensor.dtype, **layout}, storage)
    return _with_flags_of(tensor, result)


def on_host(tensor):
    """A CPU tensor over the memory of a tensor on either device."""
    if not tensor.is_cuda:
        return tensor
    result = torch.empty(0, dtype=tensor.dtype, device="cpu")
    result.set_(tensor.untyped_storage().host, tensor.storage_offset(), tensor.shape, tensor.stride())
    return _with_flags_of(tensor, result)


def _with_flags_of(source, tensor):
    torch._C._set_conj(tensor, source.is_conj())
    torch._C._set_neg(tensor, source.is_neg())
    return tensor


def copy_storage(storage):
    """For ``copy.deepcopy``, which would ask the driver for memory."""
    whole = torch.empty(0, dtype=torch.uint8, device="cpu").set_(storage_on_host(storage)).clone()
    return (on_gpu(whole) if storage.is_cuda else whole).untyped_storage()


def storage_on_host(storage):
    """For ``torch.save``."""
    return getattr(storage, "host", storage)


def pin(tensor, *_):
    pinned = tensor.clone()
    pinned.untyped_storage().pinned = True
    return pinned


def is_pinned(tensor, *_):
    return hasattr(tensor.untyped_storage(), "pinned")


def tensors_in(value):
    if isinstance(value, torch.Tensor):
        return [value]
    if isinstance(value, dict):
        value = list(value.values())
    return [tensor for part in value for tensor in tensors_in(part)] if isinstance(value, list | tuple) else []


def map_tensors(change, value):
    """Several times as fast as torch's pytrees, which matters once for each operation."""
    if isinstance(value, torch.Tensor):
        return change(value)
    if isinstance(value, dict):
        return {name: map_tensors(change, part) for name, part in value.items()}
    if type(value) in (list, tuple):
        return type(value)([map_tensors(change, part) for part in value])
    if hasattr(value, "_fields"):
        return type(value)(*[map_tensors(change, part) for part in value])
    return value
