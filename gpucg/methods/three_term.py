"""Scaled and three-term rules. Each returns (a, b, c) of d⁺ = a·g + b·d + c·y."""

from functools import reduce

import numpy as np

from . import two_term
from .machine import Value
from .rule import Step, rule

_MEMORYLESS = "Al-Bayati and Ahmed"


@rule(source=f"Perry; {_MEMORYLESS}, eq. 2-2-2")
def perry(p: Step) -> Value:
    """−g + (yg − sg)/sy·s"""
    return -1, (p.yg - p.sg) / p.dy, 0


@rule(source=f"Shanno's memoryless BFGS; {_MEMORYLESS}, eq. 2-3-6")
def shanno(p: Step) -> Value:
    """−g − ((1 + yy/sy)·sg − yg)/sy·s + sg/sy·y"""
    return -1, (p.yg - (1 + p.yy / p.sy) * p.sg) / p.dy, p.dg / p.dy


@rule(source=f"Shanno, self-scaled; {_MEMORYLESS}, eq. 3-1-4")
def mshn(p: Step) -> Value:
    """−sy/yy·g − (2·sg/sy − yg/yy)·s + sg/yy·y"""
    return -p.sy / p.yy, (p.yg / p.yy - 2 * p.dg / p.dy) * p.alpha, p.sg / p.yy


@rule(source=f"{_MEMORYLESS}, NEW1")
def bayati1(p: Step) -> Value:
    """−g − (2·(yy/sy)·sg − yg)/sy·s + sg/sy·y

    A minus in the printed formula is read as a product.
    """
    return -1, (p.yg - 2 * p.yy * (p.dg / p.dy)) / p.dy, p.dg / p.dy


@rule(source=f"{_MEMORYLESS}, NEW2")
def bayati2(p: Step) -> Value:
    """−g + (yg − (yy/sy)·sg)/sy·s

    A minus in the printed formula is read as a product.
    """
    return -1, (p.yg - p.yy * (p.dg / p.dy)) / p.dy, 0


@rule(source="Chilmerane, eq. 41", limits=two_term.mdy.limits)
def smdy(p: Step, t: float = 0.1, mu: float = 1.1) -> Value:
    """−(1 + dg/(dy + mu·|dg|))·g + β_mdy·d, or −g where gg ≤ t·sg"""
    scale = np.where(p.gg <= t * p.sg, 1, 1 + p.dg / (p.dy + mu * abs(p.dg)))
    return -scale, two_term.mdy(p, t=t, mu=mu), 0


@rule(source="Andrei; Al-Bayati and Muhammad, eq. 4 and 7")
def cgsd(p: Step) -> Value:
    """−(gg/yg)·g + B1·s, with B1 = gg/sy − yg·sg/sy²"""
    return -p.gg / p.yg, (p.gg - p.yg * (p.dg / p.dy)) / p.dy, 0


@rule(source="Andrei; Al-Bayati and Muhammad, eq. 12b")
def acga(p: Step) -> Value:
    """−g + B2·s, with B2 = yg/sy − yg·sg/sy²"""
    return -1, (p.yg - p.yg * (p.dg / p.dy)) / p.dy, 0


@rule(name="scaled-hybrid", source="Al-Bayati and Muhammad, eq. 13 and 14")
def scaled_hybrid(p: Step) -> Value:
    """−θ·g + max(0, min(B1, B2))·s, with θ = max(1.1e-24, min(1, γ, gg/yg))

    γ is eq. 13b with the signs of eq. 31d. The paper's other form, θ = 1/γ from eq. 31c, stalls on
    problems where it reports success.
    """
    shifts = [10.0**-i * p.alpha**2 * p.gg0 for i in range(1, 11)]
    gamma = reduce(np.minimum, [p.dd * ((p.df - mu) / p.dg0) ** 2 / (2 * mu) for mu in shifts])
    theta = np.maximum(1.1e-24, np.minimum(np.minimum(1, gamma), p.gg / p.yg))
    return -theta, np.maximum(0, np.minimum(cgsd(p)[1], acga(p)[1])), 0
