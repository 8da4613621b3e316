"""Names for array types. Shapes are stated where each array is made."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Integers: TypeAlias = NDArray[np.integer[Any]]
Flags: TypeAlias = NDArray[np.bool_]
# Unsigned, so that compiled indexing needs no test for a negative index.
Codes: TypeAlias = NDArray[np.uint32]
Words: TypeAlias = NDArray[np.uint32]
# 0 is the control.
Arms: TypeAlias = NDArray[np.uint8]
