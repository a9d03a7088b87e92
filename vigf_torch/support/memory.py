"""Tells a lack of memory from other errors."""

import re

# Torch raises a RuntimeError, in the words of the allocator or the library that ran short.
_TORCHS_WORDS = re.compile(r"out of memory|DefaultCPUAllocator|_ALLOC_FAILED|std::bad_alloc")


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, RuntimeError):
        return bool(_TORCHS_WORDS.search(str(error)))
    return isinstance(error, MemoryError)
