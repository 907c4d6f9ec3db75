"""Keyed fingerprints of byte ranges, and their dictionary encoding.

The fingerprint is SipHash-1-3. Visitor keys reach saved state, so it must never change, and with a
secret key no one can craft log lines that collide.
"""

import numpy as np

from flowgauge.arrays import Array, Bytes, Hashes
from flowgauge.io.logs.kernels.intrinsics import byte, wide, word
from flowgauge.jit import helper, kernel

U = np.uint64


@helper
def _sip_round(a: np.uint64, b: np.uint64, c: np.uint64, d: np.uint64) -> tuple[np.uint64, ...]:
    a, c = a + b, c + d
    b, d = (b << U(13) | b >> U(51)) ^ a, (d << U(16) | d >> U(48)) ^ c
    a, c = (a << U(32) | a >> U(32)) + d, c + b
    b, d = (b << U(17) | b >> U(47)) ^ c, (d << U(21) | d >> U(43)) ^ a
    return a, b, c << U(32) | c >> U(32), d


@helper
def _partial_word(data: Bytes, at: int, size: int) -> np.uint64:
    """Up to seven bytes as a little-endian integer."""
    if at + 8 <= len(data):
        return word(data, at) & (U(1) << U(8 * size)) - U(1)
    value = U(0)
    for j in range(size):
        value |= U(byte(data, at + j)) << U(8 * j)
    return value


@kernel
def _siphash(data: Bytes, starts: Array, ends: Array, key: np.uint64, max_inline: int, hashes: Hashes) -> None:
    """The key's halves are `key` and what `hashes` holds. A value of up to `max_inline` bytes is packed, not hashed."""
    for i in range(len(hashes)):
        start, size = wide(starts[i]), wide(ends[i] - starts[i])
        if size <= max_inline:
            hashes[i] = _partial_word(data, start, size) | U(size) << U(56)
            continue
        a, b = key ^ U(0x736F6D6570736575), hashes[i] ^ U(0x646F72616E646F6D)
        c, d = key ^ U(0x6C7967656E657261), hashes[i] ^ U(0x7465646279746573)
        for at in range(start, start + size + 1, 8):
            left = start + size - at
            block = word(data, at) if left >= 8 else _partial_word(data, at, left) | U(size) << U(56)
            a, b, c, d = _sip_round(a, b, c, d ^ block)
            a ^= block
        c ^= U(0xFF)
        for _ in range(3):
            a, b, c, d = _sip_round(a, b, c, d)
        hashes[i] = a ^ b ^ c ^ d


def fingerprints(data: Bytes, starts: Array, ends: Array, key: int, chain: Hashes | None = None) -> Hashes:
    """The hash of each `data[start:end]`. `chain`, an earlier hash for each, is the key's second half."""
    hashes = np.zeros(len(starts), np.uint64) if chain is None else chain.copy()
    _siphash(data, starts, ends, U(key), -1, hashes)
    return hashes


def distinct_keys(data: Bytes, starts: Array, ends: Array, key: int) -> Hashes:
    """Like `fingerprints`, but only to tell values apart: one of up to 7 bytes is its own key, which is quicker."""
    hashes = np.zeros(len(starts), np.uint64)
    _siphash(data, starts, ends, U(key), 7, hashes)
    return hashes


@kernel
def _factorize(hashes: Hashes, slots: Array, codes: Array, firsts: Array) -> int:
    """`slots` is a hash table of code + 1, with Fibonacci hashing and linear probing. Returns the number of codes."""
    mask, count = U(len(slots) - 1), 0
    for i in range(len(hashes)):
        slot = ((hashes[i] ^ hashes[i] >> U(29)) * U(0x9E3779B97F4A7C15) >> U(32)) & mask
        while slots[slot] and hashes[firsts[slots[slot] - 1]] != hashes[i]:
            slot = (slot + U(1)) & mask
        if not slots[slot]:
            firsts[count] = i
            count += 1
            slots[slot] = count
        codes[i] = slots[slot] - 1
    return count


def factorize(hashes: Hashes) -> tuple[Array, Array]:
    """Factorize, in order of appearance: each value's code, and the index at which each code first occurs.

    >>> [part.tolist() for part in factorize(np.array([9, 4, 9, 7], np.uint64))]
    [[0, 1, 0, 2], [0, 1, 3]]
    """
    size = len(hashes)
    codes, firsts = np.empty(size, np.int32), np.empty(size, np.int32)
    count = _factorize(hashes, np.zeros(1 << (size + size // 2).bit_length(), np.int32), codes, firsts)
    return codes, firsts[:count]


def combine(first: Array, *others: Array) -> Hashes:
    """One key for each row of some columns of integers or hashes, by multiplying and folding."""
    keys = first.astype(np.uint64)
    for column in others:
        keys *= U(0x9E3779B97F4A7C15)
        keys ^= keys >> U(32)
        keys *= U(0xBF58476D1CE4E5B9)
        np.add(keys, column, out=keys, casting="unsafe", dtype=np.uint64)
    return keys
