"""A fit's covariance, standard errors and status, as the end of its lane's program.

With H = JᵀWJ, the Gauss-Newton Hessian of f among the parameters that are off their bounds, the covariance is

    C = s²·H⁻¹,    s² = 2/c, where χ² = c·f; times χ²/dof if the errors are scaled by the residuals' scatter

(Bates and Watts 1988, section 2.2). dₖ = √Hₖₖ is the norm of the weighted Jacobian's column k, and the variance
inflation factor dₖ²·(H⁻¹)ₖₖ (Marquardt 1970) says how nearly the other columns span that one, whatever the units.

With ε the machine epsilon, x the answer and x⁰ the start, write

    VIFₖ = dₖ²·(H⁻¹)ₖₖ, at most 1/ε     aₖ = max(|xₖ|, |x⁰ₖ|), the parameter's size     ν = ε·Σₖ dₖ·|xₖ|

ν is the `noise`: to first order, a bound on how far rounding x moves the residuals' norm. A fit is *dark* if its y is
all zero, as in a camera's dark frame. Its x may then tend to zero and show no scale, so ν₀ = ε·Σₖ dₖ·aₖ stands for ν in
the second test below if ν₀ > SHRUNK·ν. A parameter off its bounds is undetermined if it is any of these:

    confounded (collinear)    max VIF ≥ 1/(ρ·ε)  and  VIFₖ > √ε·max VIF,    ρ = max(ROUNDINGS, SUM_GROWTH·√points)
    unfelt (insensitive)      dₖ = 0,  or  dₖ·aₖ ≤ ROUNDINGS·ν
    adrift (on a plateau)     √Cₖₖ > ADRIFT·aₖ,  in a fit that ended at the limit of precision

ρ·ε is the relative error of an entry of H, since that of a sum grows as the root of its length (Higham 2002, section
2.8). So the first inequality says that H is singular to within its rounding. The second says that the parameter has a
share in the null vector v, for VIFₖ/max VIF ≈ vₖ²/max v²: its cut, √ε, lies midway on a logarithmic scale between a
full share, 1, and rounding's, ε. The tests with aₖ are skipped where x⁰ₖ = 0. The constants are margins chosen here,
not results from the literature.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..base.status import Status
from ..codegen.indices import Index
from .machine import Value, dot, peak
from .normal import Normal
from .searches import larger, smaller
from .walls import Walls

ROUNDINGS = 32  # at which a pivot, or what a parameter does to the curve, is taken for nothing
ADRIFT = 100  # an error of so many times a parameter's size, in a fit that could get no further, shows a plateau
SUM_GROWTH = 2  # a sum of m terms is taken to be wrong by this many times √m·ε
SHRUNK = 2  # the parameters of a dark fit are tending to zero if they have shrunk by more than this factor
NOISE_PER_SCATTER = 8  # √χ² ≥ ν/this: well below ν, since that bound has every rounding at its worst and of one sign
EPS_PER_ERROR = 4  # √Cₖₖ ≥ ε·|xₖ|/this: about the standard deviation of rounding xₖ, its spacing over √12

# Ports that the host fills. X_SCALE, GIVEN_STATUS and the DATA_TOTALS are there only if `FitInputs.rows` has them.
P0 = "p0"  # in the solver's variables
X_SCALE = "x_scale"
GIVEN_STATUS = "given_status"  # how the fit ended, if another method made it

# Totals of a lane's data. A traced objective gives them after JᵀWJ, and the host gives them for a called one.
MISSING = "missing"  # the number of points left out
Y_NORM = "y_norm"  # Σ|y| over the numbers of y; zero in a dark fit
DATA_TOTALS = MISSING, Y_NORM

# Ports that a lane reports.
COVARIANCE, STDERR = "covariance", "stderr"  # in the user's variables
UNDETERMINED = "undetermined"  # one for each parameter that the data do not determine, else zero
TINY_SQUARES = "tiny_squares"  # one if the squared residuals underflow, which is no fault where y is all zero


class FitInputs(NamedTuple):
    """What the errors depend on, beside the objective and the bounds."""

    points: int
    chi2_per_f: int
    by_scatter: bool  # whether the errors are scaled by χ²/dof
    rows: Mapping[str, np.ndarray]  # by port: one row for all lanes, or one for each

    def numbers(self) -> dict[str, float]:
        """The run-time parameters of `FitErrors`."""
        return {
            "points": self.points,
            "chi2 per f": self.chi2_per_f,
            "by scatter": self.by_scatter,
            "sum roundings": max(ROUNDINGS, SUM_GROWTH * self.points**0.5),  # ρ
        }

    def of_lanes(self, which: slice | np.ndarray) -> "FitInputs":
        """The inputs of these lanes. A single row stays single, even a lone fit's, so index no result by lane."""
        return self._replace(rows={name: rows[which] if len(rows) > 1 else rows for name, rows in self.rows.items()})


def input_ports(names: tuple[str, ...], n: int) -> dict[str, int]:
    """The numbers in each of the ports that the host fills."""
    return {name: n if name in (P0, X_SCALE) else 1 for name in names}


def output_ports(inputs: tuple[str, ...], n: int) -> dict[str, int]:
    """The numbers in each of the ports that a lane reports, given which ports the host fills."""
    totals = {name: 1 for name in DATA_TOTALS if name not in inputs}
    return {COVARIANCE: n * n, STDERR: n, UNDETERMINED: n, TINY_SQUARES: 1} | totals


class FitErrors:
    """Records the statements that turn a lane's last JᵀWJ into its reports. `column_norms` is the vector d."""

    def __init__(
        self, normal: Normal, walls: Walls | None, x: Value, column_norms: Value, inputs: tuple[str, ...]
    ) -> None:
        self.m = m = normal.m
        self.normal, self.walls, self.inputs, self.magnitude = normal, walls, inputs, abs(x)
        self.on_bound: Value = walls.touches(x) if walls else None
        self.fixed: Value = walls.fixes() if walls else None
        self.column_norms = np.where(walls.touches(x), 0, column_norms) if walls else column_norms
        p0 = m.port(P0)[Index()]
        self.size, self.has_size = np.maximum(self.magnitude, abs(p0)), p0 != 0  # a start at zero shows no unit
        self.variance = m.aside("variance", 1)[Index()]  # the diagonal of H⁻¹
        self.eps = m.param("epsilon")

    def keep_totals(self, totals: list[Value]) -> None:
        """Stores the `DATA_TOTALS` that an evaluation gave."""
        for name, total in zip(DATA_TOTALS, totals, strict=True):
            self.m.assemble(self.m.port(name)[Index()], [total])

    def report(self) -> None:
        """Fills the report's ports, and corrects the status."""
        m, s, eps = self.m, self.m.state, self.eps
        self.normal.invert(self.on_bound, m.port(COVARIANCE), self.variance)
        status = self._scalar(GIVEN_STATUS) if GIVEN_STATUS in self.inputs else s.status
        at_rest = (status == Status.CONVERGED) | (status == Status.PRECISION_LIMIT)
        dark = self._scalar(Y_NORM) == 0

        inflation = larger(smaller(self.variance * self.column_norms * self.column_norms, 1 / eps), 0)  # NaN is 1/ε
        sums = {"of x": dot(self.column_norms, self.magnitude), "of size": dot(self.column_norms, self.size)}
        sums |= {} if self.fixed is None else {"fixed": ("add", 1.0 * (self.fixed & self.on_bound))}
        found = m.sweep(worst=peak(inflation), **sums)
        noise, noise_at_start = eps * found["of x"], eps * found["of size"]  # ν and ν₀

        least = m.param("points") * m.param("tiny")
        tiny_squares = at_rest & (s.best_f < least) & (noise < np.sqrt(least))
        underflowed = tiny_squares & ~dark
        has_errors = at_rest & ~underflowed
        factor = np.where(has_errors, self._variance_factor(noise, m.n - found.get("fixed", 0)), np.nan)

        # Data that are all zero round nothing, so then the start sets the scale.
        unfelt = self._is_unfelt(np.where(dark & (noise_at_start > SHRUNK * noise), noise_at_start, noise))
        stuck = status == Status.PRECISION_LIMIT
        adrift = stuck & self.has_size & (factor * self.variance > np.square(ADRIFT * self.size))
        undetermined = has_errors & (self._is_confounded(inflation, found["worst"]) | unfelt | adrift)
        undetermined = undetermined & ~self.on_bound if self.walls else undetermined
        count = m.sweep((m.port(UNDETERMINED)[Index()], 1.0 * undetermined), count=("add", 1.0 * undetermined))["count"]

        self._write_covariance(factor)
        m.assemble(m.port(TINY_SQUARES)[Index()], [1.0 * tiny_squares])
        s.status = np.where(underflowed, Status.PRECISION_LIMIT, np.where(count > 0, Status.UNDETERMINED, status))

    def _scalar(self, port: str) -> Value:
        return self.m.element(self.m.port(port)[Index()], Index())

    def _variance_factor(self, noise: Value, free: Value) -> Value:
        """s². The scatter counts as no less than the residuals' rounding, and is infinite where dof is not positive."""
        m, chi2_per_f = self.m, self.m.param("chi2 per f")
        dof = m.param("points") - self._scalar(MISSING) - free
        has_dof = dof > 0
        chi2 = np.maximum(chi2_per_f * m.state.best_f, np.square(noise / NOISE_PER_SCATTER))
        scatter = np.where(has_dof, chi2 / dof, np.inf)
        return 2 / chi2_per_f * np.where(m.param("by scatter") != 0, scatter, 1)

    def _is_confounded(self, inflation: Value, worst: Value) -> Value:
        """Whether H is singular to within its rounding, and the parameter has a share in its null space."""
        singular = worst * self.eps * self.m.param("sum roundings") >= 1
        return singular & (inflation > np.sqrt(self.eps) * worst)

    def _is_unfelt(self, noise: Value) -> Value:
        """Whether changing the parameter by its own size moves the residuals by no more than their rounding."""
        return (self.column_norms == 0) | (self.has_size & (self.column_norms * self.size <= ROUNDINGS * noise))

    def _write_covariance(self, factor: Value) -> None:
        """Turns H⁻¹ into C in place.

        The row and column of a fixed parameter are 0; else of one on a bound, NaN; else of an undetermined one, ∞.
        """
        m, covariance = self.m, self.m.port(COVARIANCE)
        scale = m.port(X_SCALE)[Index()] if X_SCALE in self.inputs else None
        variance, rounding = self.variance, self.eps / EPS_PER_ERROR * self.magnitude
        if scale is not None:
            variance, rounding = variance * scale * scale, rounding * scale
        unbounded = (m.port(UNDETERMINED)[Index()] != 0) | (factor == np.inf)
        mark = np.where(unbounded, np.inf, 0)
        mark = np.where(self.on_bound, np.nan, mark) if self.walls else mark
        variance = np.where(mark == 0, np.maximum(variance * factor, rounding * rounding), mark)
        variance = variance if self.fixed is None else np.where(self.fixed, 0, variance)
        marks = self.normal.product  # which has served its turn
        m.sweep((self.variance, variance), (marks, mark), (m.port(STDERR)[Index()], np.sqrt(variance)))
        with m.repeat(m.n) as k:
            row = covariance[k] if scale is None else covariance[k] * m.element(scale, k) * scale
            either = marks + m.element(marks, k)  # NaN outranks ∞
            row = np.where(either == 0, row * factor, either)
            row = row if self.fixed is None else np.where(self.fixed | m.element(self.fixed, k), 0, row)
            m.sweep((covariance[k], np.where(m.position() == m.position(k), self.variance, row)))
