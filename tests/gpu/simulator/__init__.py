"""A simulated GPU, for machines that have none.

    with simulated_gpu() as gpu:
        loss = layer.cuda()(scores.cuda())
    print(gpu.operations.total(), gpu.bytes, gpu.waits)

Its tensors are true CUDA tensors to torch, so indexing, autocast and the optimisers take their CUDA branches. Their
memory is the host's, and each operation is done by the CPU. What CUDA would refuse raises ``DeviceError``. The host
code of our Triton kernels runs, and its launches are checked and counted, but the values come from the CPU kernels.

It cannot show a race, a fault in a kernel's machine code, a time, or what ``torch.compile`` does.
"""

from tests.gpu.simulator.device import Counts, DeviceError, SimulatedGPU
from tests.gpu.simulator.runtime import obstacle, simulated_gpu

__all__ = ["Counts", "DeviceError", "SimulatedGPU", "obstacle", "simulated_gpu"]
