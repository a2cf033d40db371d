"""The entry point to the PyTorch wrapper, which imports PyTorch only when it is called."""

from typing import TYPE_CHECKING

from ._trainable import Trainable

if TYPE_CHECKING:
    from ._torch_module import TorchModel


def as_torch(trainable: Trainable) -> "TorchModel":
    """Wrap a `Trainable` (a PSF model with some values marked to be fitted) as a `torch.nn.Module`.

    The marked values become the module's parameters, and you call it as you would `trainable`. Tensors
    among the arguments get gradients too, and emitter positions of shape (n, 3) give n PSFs.
    `torch.vmap` and `state_dict` work. `module.model` is the ordinary model at the current values. JAX
    does the arithmetic, on the parameters' device and in JAX's precision, with first derivatives only.
    """
    if not isinstance(trainable, Trainable):
        raise ValueError(
            f"as_torch takes a dp.Trainable, not a {type(trainable).__name__}. Wrap the model, as "
            "in dp.Trainable(model, free=('zernike',))."
        )
    try:
        from ._torch_module import TorchModel
    except ModuleNotFoundError as error:
        if error.name != "torch":
            raise
        raise ImportError("as_torch needs PyTorch. Install it with `pip install torch`.") from None
    return TorchModel(trainable)
