"""The one reader of channel files, for Python and for every command."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable
from dataclasses import asdict
from math import prod, sqrt
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from torch_qmimo.files.arrays import StoredArray, format_some
from torch_qmimo.files.axes import settle_axes
from torch_qmimo.files.choice import choose_key, listed_arrays
from torch_qmimo.files.formats import blaming, read_contents
from torch_qmimo.files.impulse import (
    DEFAULT_SUBCARRIERS,
    band_of_paths,
    find_paths,
    is_named_impulse_response,
)
from torch_qmimo.files.layouts import DEEPMIMO_SCALE, is_read_as_deepmimo, path_layout
from torch_qmimo.files.limits import MAX_STREAMED_BYTES, check_sample_size, check_unpacked, working_entries
from torch_qmimo.files.parts import join, split
from torch_qmimo.files.positions import GroupedSamples
from torch_qmimo.files.reading import Reading
from torch_qmimo.files.samples import StoredSamples
from torch_qmimo.files.survey import NORMALISED_GAIN, Survey, is_finite, survey

if TYPE_CHECKING:
    import torch

logger = logging.getLogger(__name__)

_CHUNK_ENTRIES = 2**20


class ChannelFile:
    """Channels that are read a range of samples at a time. `open_channels` makes one.

    Samples are numbered from 0, in row-major order of `batch_shape`. Each has `sample_shape`, which is
    `[S, K, N]` if the file is `wideband` and `[K, N]` if not; `subcarriers` is then 1. With the axis m it
    ends in `[K, M, N]`, and `user_antennas` is M and not None. With the axis a, `access_points` is not None
    but each antenna's point, as `System` takes it. `notes` says how the file was interpreted, and `warnings`
    what looks like a misreading.
    """

    def __init__(self, path: str | os.PathLike[str], reading: Reading) -> None:
        self.path, self.conjugate, self._reading = path, reading.conjugate, reading
        with blaming(path):
            self._contents = read_contents(path, reading.polar)
            self.notes, self.warnings = self._contents.notes, list(self._contents.warnings)
            try:
                self._settle_samples(self._settle_array())
            except BaseException:
                self.close()
                raise

    def _settle_samples(self, array: StoredArray) -> None:
        reading = self._reading
        stored = StoredSamples(array, self.axes.replace("t", "f"))
        self.sizes = stored.sizes._replace(users=stored.sizes.users * (reading.users or 1))
        band, self.users, self.user_antennas, self.antennas, _ = self.sizes
        self.access_points: list[int] | None = self.sizes.access_points()
        self.dtype, self.wideband, self.subcarriers = stored.dtype, band is not None, band or 1
        check_sample_size(*self.sizes.as_single_antennas)
        if array.size * self.dtype.itemsize > MAX_STREAMED_BYTES:
            raise ValueError(
                f"the array is {array.describe()}, above the limit of {MAX_STREAMED_BYTES / 2**40:g} TiB"
            )
        self._may_be_deepmimo = is_read_as_deepmimo(self.key, array.shape, self.axes)
        if total := reading.total_subcarriers:
            if total < self.subcarriers:
                raise ValueError(f"--total-subcarriers is {total}, but the file has {self.subcarriers}")
            self.notes.append(f"amplitudes multiplied by the root of {total:,}, which DeepMIMO divides by")
        self._grouped = None if reading.users is None else self._group(stored, reading.users)
        self.num_positions = None if self._grouped is None else stored.num_positions
        self._samples = self._grouped or stored
        self.batch_shape, self.sample_shape = self._samples.batch_shape, self.sizes.shape
        self.num_samples = prod(self.batch_shape)

    def _settle_array(self) -> StoredArray:
        """The complex array that was meant. Sets `key` and `axes`."""
        contents, reading = self._contents, self._reading
        names = choose_key(contents, reading.key, reading.has_axis("a") or reading.has_axis("t"))
        self.key = ",".join(names)
        stored = [contents.arrays[name] for name in names]
        if stored[0].size == 0:
            raise ValueError(f"{self.key!r} is empty: it is {stored[0].describe()}")
        polar = None if contents.polar else reading.polar
        array = _join_parts(stored, reading.parts, polar, reading.has_axis("c"))
        if not array.is_complex and reading.parts is None and not reading.has_axis("c"):
            self._question_real(array)
        if not reading.has_axis("t"):
            self._question_paths(array)
        self.axes = settle_axes(array, reading.axes, matlab=contents.is_matlab)
        if "c" in self.axes:
            array = join(*split(array, self.axes.index("c"), interleaved=False), reading.polar)
        if set(self.axes[len(array.shape) :]) - {"b"}:
            self.warnings.append(
                f"the array is {array.describe()}, so --axes {self.axes} ends in an axis of length 1"
            )
        if reading.axes is None and "f" in (array.axes or ""):
            self.warnings.append(f"each subcarrier is a sample of its own; --axes {array.axes} makes a band")
        if reading.axes is None and not array.axes:
            self.notes.append(
                f"assumed --axes {self.axes}, which gives fewer users than antennas; "
                f"if the antennas come before the users, give --axes {self.axes[:-2]}nk"
            )
        return array if reading.bandwidth is None else self._band(array, reading.bandwidth)

    def _question_paths(self, array: StoredArray) -> None:
        """Paths that are taken for subcarriers or samples give plausible and wrong figures."""
        if paths := find_paths(self._contents, self.key, array):
            offers = " or ".join(path_layout(array, paths.axis).axes[:2])
            advice = (
                f"an impulse response with the delays {paths.delays!r}; to make a band of it, give "
                f"--bandwidth, and --axes with t for its paths{offers and ', such as '}{offers}"
            )
            if paths.certain:
                raise ValueError(f"{self.key!r} is {advice}")
            self.warnings.append(f"{self.key!r} may be {advice}")
        elif is_named_impulse_response(self.key, array):
            self.warnings.append(f"{self.key!r} is by its name an impulse response, and not read as one")

    def _band(self, gains: StoredArray, bandwidth: float) -> StoredArray:
        axis, subcarriers = self.axes.index("t"), self._reading.subcarriers or DEFAULT_SUBCARRIERS
        check_sample_size(1, 1, subcarriers)
        band = band_of_paths(self._contents, self.key, gains, axis, bandwidth, subcarriers)
        paths = None if gains.pieces else find_paths(self._contents, self.key, gains, axis)
        delays = f"the delays {paths.delays!r}" if paths else "the delays of each piece"
        self.notes.append(
            f"{'up to ' * (axis in gains.uneven_axes)}{gains.shape[axis]:,} paths with {delays} became "
            f"{subcarriers:,} subcarriers over {bandwidth / 1e6:g} MHz around the carrier"
        )
        return band

    def _group(self, stored: StoredSamples, users: int) -> GroupedSamples:
        grouped = GroupedSamples(stored, users, self._reading.groups, self._reading.seed)
        self.notes.append(
            f"groups of {users:,} drawn with seed {self._reading.seed}; they use "
            f"{len(np.unique(grouped.groups)):,} of {stored.num_positions:,} positions"
        )
        if self.users > users:
            each = self.users // users
            self.notes.append(
                f"each of a position's {each} receive antennas is a user; m in place of k joins them"
            )
        if len(grouped.blocked):
            self.warnings.append(f"left out for an all-zero channel: {_name_positions(grouped.blocked)}")
        return grouped

    def _question_real(self, array: StoredArray) -> None:
        own = next(iter(array.pieces or [self.key]))
        for name in listed_arrays(self._contents):
            if name != own and own in name.split(","):
                such = f"both, as in {name}" if array.pieces else name
                raise ValueError(
                    f"{own!r} is one part of a complex array; give --key {such}, or --parts real"
                )
        if self._contents.is_table:
            raise ValueError(
                "its values are real and no header pairs them into complex ones; give --parts "
                "interleaved (re, im, re, im), halves (re, re, im, im) or real, and add --polar rad or deg "
                "for amplitude and phase"
            )
        self.warnings.append("the values are real; --parts real confirms that no imaginary part is missing")

    def describe(self) -> str:
        return self.sizes.describe(self.num_samples)

    def settings(self) -> dict[str, Any]:
        """The keywords with which `open_channels` gives these samples again."""
        settled = asdict(self._reading) | {"key": self.key, "axes": self.axes}
        if self._grouped is None:
            del settled["seed"]
        return {name: value for name, value in settled.items() if value is not None}

    def chunks(self) -> list[tuple[int, int]]:
        """Ranges of samples that cover the file and are small enough to work on."""
        entries = working_entries(*self.sizes.as_single_antennas)
        step = max(1, min(4096, _CHUNK_ENTRIES // entries))
        return [(start, min(start + step, self.num_samples)) for start in range(0, self.num_samples, step)]

    def read(self, start: int, stop: int) -> np.ndarray:
        """Samples `start` to `stop` as a new `[n, *sample_shape]`, with any NaN. `stop` may be too large."""
        start, stop = self._clip(start, stop)
        with blaming(self.path):
            check_unpacked((stop - start) * prod(self.sample_shape) * self.dtype.itemsize, "the channels")
            h = self._samples.read(start, stop)
        if total := self._reading.total_subcarriers:
            h.view(h.real.dtype)[...] *= sqrt(total)
        return np.conjugate(h, out=h) if self.conjugate else h

    def positions(self, start: int, stop: int) -> np.ndarray | None:
        """`[n, users]`: the positions in those samples, counting from 0. None without the axis p."""
        return None if self._grouped is None else self._grouped.positions(*self._clip(start, stop))

    def use_groups_of(self, other: ChannelFile) -> None:
        """Takes its users from the same positions as `other`, a file of the same shape.

        Two draws with one seed differ as soon as a position is blocked in only one of the files.
        """
        if self._grouped is not None and other._grouped is not None:
            self._grouped.groups = other._grouped.groups

    def _clip(self, start: int, stop: int) -> tuple[int, int]:
        start, stop, _ = slice(start, stop).indices(self.num_samples)
        return start, max(start, stop)

    def survey(self, skip_nan: bool, chunks: Iterable[np.ndarray] | None = None) -> Survey:
        """The scale and every warning. NaN is an error unless `skip_nan`. `chunks` saves reading again."""
        warnings = list(self.warnings)
        if self._grouped is not None and len(self._grouped.with_nan):
            named = _name_positions(self._grouped.with_nan)
            if not skip_nan:
                raise ValueError(f"{self.path}: NaN or infinity in {named}; --skip-nan leaves them out")
            warnings.append(f"left out for NaN or infinity: {named}")
        if chunks is None:
            chunks = (self.read(start, stop) for start, stop in self.chunks())
        found = survey(chunks, self.sizes, skip_nan, self.path)
        unscaled = self._may_be_deepmimo and self._reading.total_subcarriers is None
        if unscaled and found.mean_gain < NORMALISED_GAIN:
            warnings.append(DEEPMIMO_SCALE)
        return found._replace(warnings=warnings + found.warnings)

    def load(self, skip_nan: bool) -> torch.Tensor:
        """Every sample, as `load_channels` gives them. Warnings are logged."""
        import torch

        h = self.read(0, self.num_samples)
        found = self.survey(skip_nan, (h[start:stop] for start, stop in self.chunks()))
        for warning in found.warnings:
            logger.warning("warning: %s: %s", self.path, warning)
        if skip_nan:
            return torch.from_numpy(h[is_finite(h)] if found.skipped else h)
        return torch.from_numpy(h.reshape(self.batch_shape + self.sample_shape))

    def close(self) -> None:
        self._contents.resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _name_positions(positions: np.ndarray) -> str:
    count = len(positions)
    return f"{count:,} position{'s' * (count != 1)} (counting from 0: {format_some(positions[:8], count)})"


def _join_parts(
    stored: list[StoredArray], parts: str | None, polar: str | None, pair_axis: bool
) -> StoredArray:
    array = stored[0]
    if (len(stored) == 2) + (parts is not None) + pair_axis > 1:
        raise ValueError(
            "two arrays in --key, --parts and c in --axes each say where the parts are; give one"
        )
    if len(stored) == 2:
        return join(array, stored[1], polar)
    if array.is_complex and (parts or polar):
        raise ValueError("--parts and --polar are for real numbers, and these are complex already")
    if parts in ("interleaved", "halves") and array.shape:
        return join(*split(array, len(array.shape) - 1, parts == "interleaved"), polar)
    if polar and not pair_axis:
        raise ValueError("--polar needs two parts: two arrays in --key, c in --axes, or --parts")
    return array


def open_channels(
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    axes: str | None = None,
    conjugate: bool = False,
    parts: str | None = None,
    polar: str | None = None,
    users: int | None = None,
    groups: int | None = None,
    seed: int = 0,
    total_subcarriers: int | None = None,
    bandwidth: float | None = None,
    subcarriers: int | None = None,
) -> ChannelFile:
    """Opens a channel file without reading its values, where the format allows.

    It takes the arguments of `load_channels`, but for `skip_nan`.

    Returns:
        An open file, whose `read(start, stop)` gives a NumPy array `[n, *sample_shape]`.

    Examples:
        >>> import tempfile
        >>> import numpy as np
        >>> from torch_qmimo.files import open_channels
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.save(f"{folder}/h.npy", np.ones((16, 4, 50), complex))
        ...     with open_channels(f"{folder}/h.npy", axes="nkb") as file:
        ...         file.num_samples, file.read(0, 10).shape
        (50, (10, 4, 16))
    """
    return ChannelFile(path, Reading.among(locals()))


def load_channels(
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    axes: str | None = None,
    conjugate: bool = False,
    parts: str | None = None,
    polar: str | None = None,
    skip_nan: bool = False,
    users: int | None = None,
    groups: int | None = None,
    seed: int = 0,
    total_subcarriers: int | None = None,
    bandwidth: float | None = None,
    subcarriers: int | None = None,
) -> torch.Tensor:
    """Reads .npy, .npz, .mat, HDF5, .pt, .xlsx, CSV or text as complex `h [..., K, N]`, in its precision.

    An ambiguous file raises `ValueError`, naming the argument that settles it.

    Args:
        key: The array, such as `"H"`, `"data.H{2}"`, or `"A,B"` for a real and an imaginary part. With
            `*` or `?`, the arrays that match are stacked along a new first axis, with `h2` before `h10`.
        axes: A letter for each axis, as the tool that wrote the file shows them: k users, n antennas,
            a access points, m each user's antennas, b samples, f subcarriers, p positions, t paths, c real
            and imaginary part. Letters may repeat. With f or t, `h` is `[..., S, K, N]`, for
            `System(wideband=True)`. With m, it ends in `[K, M, N]`, for `MultiAntennaUsers`. With a, N is
            the antennas of one point after another, and `open_channels` gives their `access_points`.
        conjugate: For files that mean y = hᴴx.
        parts: For a real array: "real", or its last axis holds both parts, "interleaved" or in "halves".
        polar: The two parts are amplitude and phase, in "rad" or "deg".
        skip_nan: Drop samples with NaN or infinity instead of raising. The batch axes then become one.
        users: With p, the positions in a group. The groups are the first batch axis.
        groups: How many to draw. By default, as many as use no position twice.
        seed: Decides the groups.
        total_subcarriers: For channels saved from DeepMIMO, its total number of subcarriers. It divides
            amplitudes by the root of that, which this undoes.
        bandwidth: With t, the width in Hz of the band that is made of the paths and the delays beside them.
        subcarriers: The number in that band, by default 64.

    Examples:
        >>> import tempfile
        >>> import numpy as np
        >>> import torch_qmimo as qm
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.save(f"{folder}/h.npy", np.ones((16, 4, 50), complex))
        ...     qm.load_channels(f"{folder}/h.npy", axes="nkb").shape
        torch.Size([50, 4, 16])
    """
    with ChannelFile(path, Reading.among(locals())) as file:
        return file.load(skip_nan)
