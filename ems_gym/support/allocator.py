"""Keep the C library's allocator from returning memory to the system between the steps of a loop."""

from functools import cache

import numpy as np

_BLOCK_BYTES = 16 << 20
"""The size of the block that raises glibc's thresholds. Up to twice this much freed memory is then kept for reuse."""


@cache
def keep_freed_memory() -> None:
    """Let a loop that allocates and frees a few megabytes reuse that memory, instead of faulting it in on every pass.

    glibc returns free memory to the system above a threshold, which it raises to twice the size of the largest mapped
    block that has been freed (see M_MMAP_THRESHOLD in mallopt(3)). So it is enough to allocate and free one large
    block, which is never touched. Other allocators are not affected.
    """
    np.empty(_BLOCK_BYTES, np.uint8)
