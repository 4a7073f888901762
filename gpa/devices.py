"""Which device and which precision to compute in."""

from typing import Literal

import torch

from gpa.errors import UserError, first_line

Precision = Literal["auto", "fp32", "bf16", "fp16"]
_DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}


def choose_device(name: str) -> torch.device:
    """`auto` is CUDA when it is present."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise UserError(f"device={name} cannot be used ({first_line(error)}). Try auto, cpu or cuda:0.") from error


def choose_dtype(precision: Precision, device: torch.device) -> torch.dtype:
    """`auto` is 16 bits where the device has arithmetic for them, and float32 elsewhere."""
    if precision != "auto":
        return _DTYPES[precision]
    if device.type == "cuda":
        major, _ = torch.cuda.get_device_capability(device)
        return torch.bfloat16 if major >= 8 else torch.float16 if major == 7 else torch.float32
    return torch.bfloat16 if device.type == "cpu" and cpu_has("avx512_bf16") else torch.float32


def cpu_has(feature: Literal["avx2", "avx512_bf16", "amx_tile"]) -> bool:
    return getattr(torch.cpu, f"_is_{feature}_supported", bool)()
