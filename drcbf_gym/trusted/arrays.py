"""The array types that the library computes in."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Floats = NDArray[np.float32]  # actions and observations
Flags = NDArray[np.bool_]
Records = NDArray[np.void]
Record: TypeAlias = Any  # one element of Records, whose fields compiled code reads as attributes
