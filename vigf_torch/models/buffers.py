"""The modules that give a `Kriging`'s `state_dict` its blend and its noise profile."""

from collections.abc import Mapping
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from vigf_torch.models.profile import FIELDS


class MemberModule(torch.nn.Module):
    """Holds a member of the blend other than the heaviest, which the model holds itself."""

    def __init__(self, choice: int, kernel: Kernel, like: Tensor) -> None:
        super().__init__()
        self.covar_module = kernel
        self.register_buffer("kernel_choice", like.new_full((), choice, dtype=torch.long))
        for name in ("nugget", "inflation", "weight"):
            self.register_buffer(name, like.new_ones(()))


class ProfileModule(torch.nn.Module):
    """Holds the record of a `NoiseProfile`. It is empty until something has been learnt."""

    def __init__(self, like: Tensor, record: Mapping[str, Any] | None = None) -> None:
        super().__init__()
        for name in FIELDS:
            self.register_buffer(name, like.new_tensor(record[name] if record else []))

    def record(self) -> dict[str, Any]:
        return {name: self.get_buffer(name).tolist() for name in FIELDS}

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *args: Any) -> None:
        for name in FIELDS:
            if prefix + name in state_dict:
                setattr(self, name, self.get_buffer(name).new_empty(state_dict[prefix + name].shape))
        super()._load_from_state_dict(state_dict, prefix, *args)
