"""`as_torch`. PyTorch is imported only when it is called."""

from .._types import Foreign
from ._trainable import Trainable


def as_torch(trainable: Trainable) -> Foreign:
    """The same as a `torch.nn.Module`, whose parameters are the free values.

    Call it as you would `trainable`. Tensors among the arguments get gradients too, and positions
    of shape (n, 3) give n PSFs. `torch.vmap` and `state_dict` work. `module.model` is the ordinary
    model at the present values. JAX does the arithmetic, on the parameters' device and in its own
    precision, and gives first derivatives only.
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
