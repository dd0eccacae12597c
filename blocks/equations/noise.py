"""A standard normal number hashed from two whole numbers: SplitMix64's mixer, then the Box-Muller transform."""

import math
import struct

INCREMENT = 0x9E3779B97F4A7C15
ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))  # xor with a right shift, then multiply


def _mix(word: int) -> int:
    word = (word + INCREMENT) % 2**64
    for shift, factor in ROUNDS:
        word = (word ^ word >> shift) * factor % 2**64
    return word


def _bits(value: float) -> int:
    return int.from_bytes(struct.pack(">d", math.floor(value)), "big")


def noise(seed: float, k: float) -> float:
    first = _mix(_mix(_bits(seed)) ^ _bits(k))
    radius, angle = (((word >> 11) + 1) * 2.0**-53 for word in (first, _mix(first)))
    return math.sqrt(-2 * math.log(radius)) * math.cos(math.tau * angle)
