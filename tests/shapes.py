"""A type checker for jaxtyping's import hook that checks array shapes and nothing else.

Other annotations are pyright's job, and checking them here would pre-empt the package's own errors.
"""

from beartype import beartype
from jaxtyping import AbstractArray


def check(function):
    shaped = {
        name: hint
        for name, hint in function.__annotations__.items()
        if isinstance(hint, type) and issubclass(hint, AbstractArray)
    }
    function.__annotations__ = shaped
    return beartype(function) if shaped else function
