"""Rules of the form d⁺ = −g + β·d. Each docstring's first line is shown by `gpucg methods`."""

import numpy as np

from .machine import Value
from .rule import Step, rule

NON_NEGATIVE = (0.0, np.inf)
POSITIVE = (1e-30, np.inf)


@rule(source="Cauchy's steepest descent")
def sd(p: Step) -> Value:
    """β = 0"""
    return 0


@rule(source="Fletcher and Reeves")
def fr(p: Step) -> Value:
    """β = gg / gg0"""
    return p.gg / p.gg0


@rule(source="Polak and Ribière")
def pr(p: Step) -> Value:
    """β = yg / gg0"""
    return p.yg / p.gg0


@rule(name="pr+", source="Polak and Ribière, clipped")
def pr_plus(p: Step) -> Value:
    """β = max(0, yg / gg0)"""
    return np.maximum(0, pr(p))


@rule(source="Hestenes and Stiefel")
def hs(p: Step) -> Value:
    """β = yg / dy"""
    return p.yg / p.dy


@rule(source="Fletcher's conjugate descent")
def cd(p: Step) -> Value:
    """β = −gg / dg0"""
    return -p.gg / p.dg0


@rule(source="Liu and Storey")
def ls(p: Step) -> Value:
    """β = −yg / dg0"""
    return -p.yg / p.dg0


@rule(source="Dai and Yuan")
def dy(p: Step) -> Value:
    """β = gg / dy"""
    return p.gg / p.dy


@rule(source="Al-Bayati and Al-Assady")
def ba(p: Step) -> Value:
    """β = −yy / dg0

    The papers' printed forms are damaged; this is the usual one. It converges slowly.
    """
    return -p.yy / p.dg0


@rule(name="hs-dy", source="Dai and Yuan's hybrid")
def hs_dy(p: Step) -> Value:
    """β = max(0, min(yg, gg) / dy)"""
    return np.maximum(0, np.minimum(p.yg, p.gg) / p.dy)


@rule(source="Chilmerane, eq. 16", limits={"mu1": POSITIVE, "mu2": NON_NEGATIVE, "mu3": POSITIVE})
def mfr(p: Step, mu1: float = 1.0, mu2: float = 1.1, mu3: float = 1.0) -> Value:
    """β = mu1·gg / (mu2·|dg| + mu3·gg0)

    The paper gives no values; the defaults are ours.
    """
    return mu1 * p.gg / (mu2 * abs(p.dg) + mu3 * p.gg0)


@rule(source="Chilmerane, eq. 17 (partly illegible)", limits={"mu": NON_NEGATIVE})
def mfr2(p: Step, mu: float = 1.1) -> Value:
    """β = max(0, gg − |g·g0|) / (mu·|dg| + gg0)"""
    return np.maximum(0, p.gg - abs(p.g_g0)) / (mu * abs(p.dg) + p.gg0)


@rule(source="Chilmerane, eq. 18", limits={"t": NON_NEGATIVE, "mu": NON_NEGATIVE})
def mdy(p: Step, t: float = 0.1, mu: float = 1.1) -> Value:
    """β = max(0, gg − t·sg) / (dy + mu·|dg|)

    The paper gives no values; the defaults are ours.
    """
    return np.maximum(0, p.gg - t * p.sg) / (p.dy + mu * abs(p.dg))


@rule(source="Dai and Liao", limits={"t": NON_NEGATIVE})
def dl(p: Step, t: float = 0.1) -> Value:
    """β = (yg − t·sg) / dy"""
    return (p.yg - t * p.sg) / p.dy


@rule(name="dl+", source="Dai and Liao", limits={"t": NON_NEGATIVE})
def dl_plus(p: Step, t: float = 0.1) -> Value:
    """β = max(yg/dy, 0) − t·sg/dy"""
    return np.maximum(hs(p), 0) - t * p.sg / p.dy


@rule(source="Babaie-Kafaki and Ghanbari")
def dlk1(p: Step) -> Value:
    """dl+ with t = sy/ss + √(yy/ss)"""
    return dl_plus(p, t=p.sy / p.ss + np.sqrt(p.yy / p.ss))


@rule(source="Babaie-Kafaki and Ghanbari")
def dlk2(p: Step) -> Value:
    """dl+ with t = √(yy/ss)"""
    return dl_plus(p, t=np.sqrt(p.yy / p.ss))


@rule(source="Jabbar, eq. 24")
def dlt1(p: Step) -> Value:
    """dl+ with t = √(yy/ss)·sy/(sy + yy)·(1 + yy/sy); the last two factors cancel, so it is dlk2"""
    return dl_plus(p, t=np.sqrt(p.yy / p.ss) * p.sy / (p.sy + p.yy) * (1 + p.yy / p.sy))


@rule(source="Jabbar, eq. 30")
def dlt2(p: Step) -> Value:
    """dl+ with t = (1 + √(1 + sy²/(ss·yy)))·yy/sy"""
    return dl_plus(p, t=(1 + np.sqrt(1 + p.sy**2 / (p.ss * p.yy))) * p.yy / p.sy)


@rule(source="Hager and Zhang", limits={"eta": POSITIVE})
def hz(p: Step, eta: float = 0.01) -> Value:
    """β = max((yg − 2·yy·dg/dy)/dy, −1/(‖d‖·min(eta, ‖g0‖)))"""
    floor = -1 / (np.sqrt(p.dd) * np.minimum(eta, np.sqrt(p.gg0)))
    return np.maximum((p.yg - 2 * p.yy * (p.dg / p.dy)) / p.dy, floor)


@rule(source="Dai and Kou", limits={"eta": (0.0, 1.0)}, restart="adaptive")
def dk(p: Step, eta: float = 0.5) -> Value:
    """β = max((yg − yy·dg/dy)/dy, eta·dg/dd)"""
    return np.maximum((p.yg - p.yy * (p.dg / p.dy)) / p.dy, eta * p.dg / p.dd)
