"""Lets Gymnasium's array converters, such as `NumpyToTorch`, pass text such as `status` on.

They convert every value of an info. Left alone, they fail on an enum or an array of objects, and
replace a string by the name of a generator. Nothing that they convert today is changed.
"""

from typing import Any

import numpy as np
from gymnasium.error import DependencyNotInstalled


def let_text_pass() -> None:
    try:
        from gymnasium.wrappers.array_conversion import array_conversion
    except (ImportError, DependencyNotInstalled):  # it needs gymnasium[array-api], from 1.2
        return
    convert = array_conversion.dispatch(np.ndarray)

    def unless_text(value: Any, *args: Any, **kwargs: Any) -> Any:
        if isinstance(value, str) or (
            value.dtype == object and all(isinstance(each, str | None) for each in value.flat)
        ):
            return value
        return convert(value, *args, **kwargs)

    array_conversion.register(str, unless_text)
    array_conversion.register(np.ndarray, unless_text)
