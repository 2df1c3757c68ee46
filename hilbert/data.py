"""Arguments that are more than arrays: a value for each point of a batch, and tensors."""

from __future__ import annotations

import sys
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class PerPoint:
    """The values of an argument, with one for each point on their first axis."""

    values: NDArray[Any]
    tensor: Any = field(default=None, repr=False)  # that they came from

    def __repr__(self) -> str:
        return f"per_point(<{'×'.join(map(str, self.values.shape))}>)"

    def __reduce__(self) -> tuple[Any, ...]:
        return PerPoint, (self.values,)


def is_tensor(value: object) -> bool:
    """Tell a tensor of PyTorch, without importing that."""
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def is_parameter(value: Any) -> bool:
    """Tell a tensor that needs a gradient. Under `no_grad` none does."""
    return is_tensor(value) and value.requires_grad and sys.modules["torch"].is_grad_enabled()


def values_of(tensor: Any) -> Any:
    """Return a copy of a tensor's values on the CPU: an array, or a sparse matrix."""
    torch = sys.modules["torch"]
    tensor = tensor.detach().cpu()
    if tensor.layout is not torch.strided:
        tensor = tensor.to_sparse_coo().coalesce()
        return sp.csr_array(
            (values_of(tensor.values()), tuple(tensor.indices().numpy())), tensor.shape
        )
    if tensor.dtype in (torch.float16, torch.bfloat16):
        tensor = tensor.float()
    return np.array(tensor.resolve_conj().resolve_neg().numpy())
