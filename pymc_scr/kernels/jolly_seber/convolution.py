"""k ∗ a field of the whole lattice, for the fields that all animals share."""

import math
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from ..arrays import Floats
from ..jit import inline, kernel
from ..simd import WIDTH, Lanes, load, splat, store, total
from .moves import SEPARABLE, STILL, MoveTables

_LONGEST_DIRECT = 60  # in nodes; past this reach an FFT is quicker


class Convolution:
    """For one row of dispersal. It is its own transpose. This one is for no moves at all."""

    def __init__(self, tables: MoveTables, row: int) -> None:
        self._log_k, self._log_slope, self.by_dispersal = tables.log_k[row], tables.slope[row], 0.0
        self._reach = [min(int(tables.reach[row]), size - 1) for size in self._log_k.shape]

    def __call__(self, field: Floats) -> tuple[Floats, Floats]:
        """The convolution of a field with no negative value, and what `pull_back` needs of it."""
        return field, field

    def pull_back(self, cotangent: Floats, kept: Floats) -> Floats:
        """The field's cotangent. That of log dispersal is added to `by_dispersal`."""
        return cotangent


@inline
def _along(padded: Floats, y: int, x: int, up: int, taps: Floats) -> tuple[Lanes, Lanes]:
    """Both rows of taps, over eight points' neighbours in a column if `up` is 1, else in a row."""
    value, sloped = load(padded, y, x), splat(0.0)
    for step in range(1, taps.shape[1]):
        rise, run = step * up, step * (1 - up)
        pair = load(padded, y - rise, x - run) + load(padded, y + rise, x + run)
        value, sloped = value + pair * taps[0, step], sloped + pair * taps[1, step]
    return value, sloped


@kernel
def _separably(fields: Floats, others: Floats, by_y: Floats, by_x: Floats) -> tuple[Floats, float]:
    """Each field's convolution; and if there are others, their product with its derivative."""
    (count, height, breadth), rise, run = fields.shape, by_y.shape[1] - 1, by_x.shape[1] - 1
    found, product = np.empty(fields.shape), splat(0.0)
    tall, line = np.zeros((height + 2 * rise, breadth)), np.zeros((2, breadth + 2 * run))
    for field in range(count):
        given, moved = fields[field], found[field]
        for y in range(height):
            for x in range(0, breadth, WIDTH):
                store(tall, y + rise, x, load(given, y, x))
        for y in range(height):
            if not others.size:
                for x in range(0, breadth, WIDTH):
                    store(line, 0, x + run, _along(tall, y + rise, x, 1, by_y)[0])
                for x in range(0, breadth, WIDTH):
                    store(moved, y, x, _along(line, 0, x + run, 0, by_x)[0])
                continue
            other = others[field]
            for x in range(0, breadth, WIDTH):
                value, slope = _along(tall, y + rise, x, 1, by_y)
                store(line, 0, x + run, value)
                store(line, 1, x + run, slope)
            for x in range(0, breadth, WIDTH):
                value, slope = _along(line, 0, x + run, 0, by_x)
                store(moved, y, x, value)
                slope = slope + _along(line, 1, x + run, 0, by_x)[0]
                product = product + slope * load(other, y, x)
    return found, total(product)


class SeparableConvolution(Convolution):
    """Down the columns and then along the rows."""

    @cached_property
    def _taps(self) -> list[Floats]:
        lines = (self._log_k[:, 0], self._log_slope[:, 0]), (self._log_k[0], self._log_slope[0])
        return [
            np.exp(log_k[: reach + 1]) * np.array([np.ones(reach + 1), slope[: reach + 1]])
            for (log_k, slope), reach in zip(lines, self._reach, strict=True)
        ]

    def _moved(self, field: Floats, other: Floats) -> tuple[Floats, float]:
        stacks = (np.array(x, copy=None, order="C", ndmin=3) for x in (field, other))
        found, slope = _separably(*stacks, *self._taps)
        return found.reshape(field.shape), slope

    def __call__(self, field: Floats) -> tuple[Floats, Floats]:
        field = np.require(field, requirements=["C", "W"])
        return self._moved(field, np.empty(0))[0], field

    def pull_back(self, cotangent: Floats, kept: Floats) -> Floats:
        by_field, slope = self._moved(cotangent, kept)
        self.by_dispersal += slope
        return by_field


class FourierConvolution(Convolution):
    """An FFT rounds at 1e-16 of the field's peak, which suits these fields."""

    @cached_property
    def _padded(self) -> list[int]:
        sizes = (size + extra for size, extra in zip(self._log_k.shape, self._reach, strict=True))
        return [fft.next_fast_len(size, real=True) for size in sizes]

    def _transformed(self, factor: Floats) -> Floats:
        """k is even in x and in y, so its transform is a real sum of cosines."""
        (rows, columns), (rise, run) = self._padded, self._reach
        k = np.exp(self._log_k[: rise + 1, : run + 1]) * factor[: rise + 1, : run + 1]
        return _cosines(rows, rows, rise) @ k @ _cosines(columns, columns // 2 + 1, run).T

    @cached_property
    def _spectrum(self) -> Floats:
        return self._transformed(np.ones((1, 1)))

    @cached_property
    def _slope(self) -> Floats:
        # By Parseval's theorem; the half of the spectrum that is kept stands for the other too.
        rows, columns = self._padded
        twice = np.where(2 * np.arange(columns // 2 + 1) % columns, 2.0, 1.0)
        return self._transformed(self._log_slope) * (twice / (rows * columns))

    def __call__(self, field: Floats) -> tuple[Floats, Floats]:
        spectrum = self._transform(field)
        return np.maximum(self._inverse(spectrum), field), spectrum

    def pull_back(self, cotangent: Floats, kept: Floats) -> Floats:
        spectrum = self._transform(cotangent)
        self.by_dispersal += np.vdot(spectrum, kept * self._slope).real
        return self._inverse(spectrum)

    def _transform(self, field: Floats) -> Floats:
        return fft.fft(fft.rfft(field, self._padded[1]), self._padded[0], -2, overwrite_x=True)

    def _inverse(self, spectrum: Floats) -> Floats:
        height, breadth = self._log_k.shape
        rows = fft.ifft(spectrum * self._spectrum, axis=-2, overwrite_x=True)
        return fft.irfft(rows[..., :height, :], self._padded[1])[..., :breadth]


@lru_cache(maxsize=32)
def _cosines(period: int, frequencies: int, reach: int) -> Floats:
    """By frequency and offset: the transform of 1 at plus and minus that offset."""
    offsets = np.arange(reach + 1)
    waves = np.cos(2 * math.pi / period * np.outer(np.arange(frequencies), offsets))
    return waves * np.where(offsets, 2.0, 1.0)


def convolution(tables: MoveTables, row: int) -> Convolution:
    if tables.form == STILL:
        return Convolution(tables, row)
    is_short = min(tables.reach[row], max(tables.log_k.shape[1:])) <= _LONGEST_DIRECT
    is_direct = tables.form == SEPARABLE and is_short
    return (SeparableConvolution if is_direct else FourierConvolution)(tables, row)
