"""Phase retrieval: fitting a microscope's pupil to z stacks of fluorescent beads."""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from ._channel_fit import ChannelFit as ChannelFit
    from ._result import FitResult as FitResult
    from ._widths import BeadWidths as BeadWidths

# The result classes load on first use, so that importing a subpackage does not load the whole fit.
_CLASSES = {"_channel_fit": ["ChannelFit"], "_result": ["FitResult"], "_widths": ["BeadWidths"]}
__getattr__ = lazy_loader.attach(__name__, submod_attrs=_CLASSES)[0]
