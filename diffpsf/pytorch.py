"""The class that `as_torch` returns. Importing this module imports PyTorch."""

from .parameters._torch_module import TorchModel as TorchModel
