"""Type aliases for numpy arrays of each dtype. At run time they are plain `np.ndarray`, which msgspec can decode."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    Bool = NDArray[np.bool_]
    F32 = NDArray[np.float32]
    F64 = NDArray[np.float64]
    I8 = NDArray[np.int8]
    I16 = NDArray[np.int16]
    I32 = NDArray[np.int32]
    I64 = NDArray[np.int64]
    U8 = NDArray[np.uint8]
else:
    Bool = F32 = F64 = I8 = I16 = I32 = I64 = U8 = np.ndarray
