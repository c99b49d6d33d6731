"""Sizes past which a file is refused, before anything is allocated for it."""

MAX_ANTENNAS = 16_384
MAX_USERS = 1_024
MAX_ARRAYS = 1_000_000
MAX_TEXT_BYTES = 128 * 2**20
MAX_UNPACKED_BYTES = 8 * 2**30
MAX_STREAMED_BYTES = 2**40


def check_unpacked(size: int, what: str) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise ValueError(
            f"{what} would take {size / 2**30:,.1f} GiB of memory, above the limit of "
            f"{MAX_UNPACKED_BYTES / 2**30:g} GiB; `qmimo solve` and open_channels read larger data in pieces "
            "from .npy, uncompressed .npz, HDF5 and MATLAB v7.3"
        )


def check_array_count(count: int) -> None:
    if count > MAX_ARRAYS:
        raise ValueError(f"it holds more than {MAX_ARRAYS:,} arrays or cells, which is the limit")
