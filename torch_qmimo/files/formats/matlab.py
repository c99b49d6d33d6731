"""Names the contents of MATLAB containers as MATLAB does, for every format that has them."""

from collections.abc import Callable, Sequence

import numpy as np

from torch_qmimo.files.arrays import Arrays, collect
from torch_qmimo.files.limits import check_array_count


def elements(shape: Sequence[int], brackets: str, walk: Callable[[tuple[int, ...]], Arrays]) -> Arrays:
    """The arrays of a cell array ("{}") or struct array ("()"), under linear indices that start at 1."""
    check_array_count(int(np.prod(shape, dtype=object)))
    numbers = np.arange(1, np.prod(shape) + 1).reshape(shape, order="F")
    if brackets == "()" and numbers.size == 1:
        return walk((0,) * len(shape))
    members = {f"{brackets[0]}{number}{brackets[1]}": walk(at) for at, number in np.ndenumerate(numbers)}
    return collect(members, shape)
