"""Cox's model of how rows leave a study, on the host: by censoring, or by the event.

Row i outlasts the time t with the chance `exp(-risk_i H(t))`, where `risk_i = exp(x_i·γ)` and each
group has its own H. γ maximises Breslow's partial likelihood. Where rows of weight d and total risk
R leave at once, and rows of total risk S stay, H jumps by `(d / R) log(1 + R / S)`. For one row
that is Kalbfleisch and Prentice's estimate, and for equal risks it is Kaplan and Meier's.
"""

from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

# A direction in which the standardised terms have less variance than this within groups is dropped.
CONSTANT = 1e-12
# The ridge on the standardised coefficients, for each unit of weight. It moves a finite estimate by
# a millionth, and keeps one finite where a level has no exits or the terms order the exits exactly.
RIDGE = 1e-8
# The log risks may span this much, beyond which sums of risks lose the smaller ones to rounding.
WIDEST = 20.0
# The ridge grows by this factor while the log risks span more than `WIDEST`.
GROWTH = 4.0
# A Newton step widens the span of the log risks by at most this.
LONGEST_STEP = 4.0
# No risk is less than the greatest by more than this, in logs, so that no sum of risks underflows.
LEAST_LOG_RISK = -35.0
# Newton's method ends when a step gains less than this log likelihood for each unit of weight.
SETTLED = 1e-20
# A fall of the log likelihood that is this small, for each unit of weight, is rounding.
ROUNDING = 1e-12
# The fit takes at most this many Newton steps.
MOST_STEPS = 200
# A Newton step that lowers the partial likelihood is halved at most this many times.
MOST_HALVINGS = 30


class Cox:
    """The fitted model. At each time the rows at risk are those that exit then or have a later one.

    Attributes:
        x: The terms, as uncorrelated columns that vary within groups. There may be none.
        time: Each row's place among the distinct pairs of group and time, which index the rest.
        risk: Each row's relative risk.
        exits: The weight that exits at each time, d.
        leaving: The weighted risk that exits, R.
        staying: The weighted risk of the later rows, S.
    """

    def __init__(
        self,
        ranks: Int[np.ndarray, " rows"],
        groups: Int[np.ndarray, " rows"],
        is_exit: Bool[np.ndarray, " rows"],
        weights: Float[np.ndarray, " rows"],
        terms: Float[np.ndarray, "rows terms"] | None,
    ) -> None:
        rows, span = len(ranks), ranks.max() + 1
        pairs, self.time = np.unique(groups * span + ranks, return_inverse=True)
        self._starts = np.flatnonzero(np.diff(pairs // span)) + 1
        self._by_time = csr_array((np.ones(rows), (self.time, np.arange(rows))))
        self.groups, self.weights, self.is_exit = groups, weights, is_exit & (weights > 0)
        self.exits = self._by_time @ (weights * self.is_exit)
        self.x = np.zeros((rows, 0))
        if terms is not None and terms.size and self.is_exit.any():
            self.x = _standardised(terms, groups, weights)
        self._ridge = RIDGE
        self._move_to(np.zeros(self.x.shape[1]))
        if self.x.size:
            self._maximise()

    @cached_property
    def jumps(self) -> Float[np.ndarray, " times"]:
        """Those of H. It is infinite where all the remaining rows exit."""
        jumps = _ratio(self.exits, self.leaving) * np.log1p(_ratio(self.leaving, self.staying))
        return np.where((self.exits > 0) & (self.staying == 0), np.inf, jumps)

    def cumulative(self) -> Float[np.ndarray, " rows"]:
        """H at each row's own time, with the jump there."""
        return (self.before(self.jumps) + self.jumps)[self.time]

    def inverse_chances(self, is_wanted: Bool[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
        """One over each wanted row's chance of not exiting before its own time, and 0 elsewhere."""
        if self.x.size:
            return np.exp(is_wanted * self.risk * self.before(self.jumps)[self.time]) * is_wanted
        # Saved fits hold a digest of Kaplan and Meier's product, to its last bit.
        factors = np.split(1 + _ratio(self.exits, self.staying), self._starts)
        return np.concatenate([np.r_[1, x.cumprod()[:-1]] for x in factors])[self.time] * is_wanted

    def jump_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """For each row that exits, two derivatives of its jump, and 0 for the other rows.

        The first is by the row's own weight. The second is by S, with the sign changed, and is
        shared among the rows that exit together.
        """
        at = self.time
        of_risk = _ratio(self.is_exit, (self.staying + self.leaving)[at])
        own = self.risk * _ratio(self.exits, self.leaving)[at]
        by_weight = own * of_risk + self.is_exit * (1 - own) * _ratio(self.jumps, self.exits)[at]
        return by_weight, _ratio(self.weights * of_risk, self.staying[at])

    def hazard_slopes(self) -> Float[np.ndarray, "rows terms"]:
        """The derivative by γ of each row's risk times H just before its time."""
        leaving, staying = self._sums(self.x)
        of_risk = _ratio(self.exits, self.staying + self.leaving)
        by_leaving = _ratio(of_risk - self.jumps, self.leaving)
        of_jumps = by_leaving[:, None] * leaving - _ratio(of_risk, self.staying)[:, None] * staying
        own = self.x * self.before(self.jumps)[self.time, None]
        return self.risk[:, None] * (own + self.before(of_jumps)[self.time])

    def influence(self) -> Float[np.ndarray, "rows terms"]:
        """The derivative of γ by each row's weight."""
        scores, information = self._derivatives()
        return np.linalg.solve(information, scores.T).T * (self.weights > 0)[:, None]

    def before(self, values: np.ndarray) -> np.ndarray:
        """For each time, the sum of the values at the group's earlier times."""
        return np.concatenate([_earlier(part) for part in np.split(values, self._starts)])

    def _after(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([_earlier(x[::-1])[::-1] for x in np.split(values, self._starts)])

    def _sums(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By time, the sums of weight, risk and value over the rows that exit, and the later."""
        weighted = values.T * (self.weights * self.risk)
        return self._by_time @ (weighted * self.is_exit).T, self._after(self._by_time @ weighted.T)

    def _log_risks(self, coefficients: np.ndarray) -> np.ndarray:
        """The linear predictors, less the greatest in their group."""
        predictors = self.x @ coefficients
        greatest = np.full(self.groups.max() + 1, -np.inf)
        np.maximum.at(greatest, self.groups[self.weights > 0], predictors[self.weights > 0])
        return np.where(self.weights > 0, predictors - greatest[self.groups], 0)

    def _span(self, coefficients: np.ndarray) -> float:
        """How far the log risk of a row that exits lies below the greatest, at most."""
        return -self._log_risks(coefficients)[self.is_exit].min()

    def _move_to(self, coefficients: np.ndarray) -> None:
        self._coefficients = coefficients
        self.risk = np.exp(self._log_risks(coefficients).clip(LEAST_LOG_RISK))
        self.leaving, self.staying = self._sums(np.ones(len(self.risk)))

    def _height(self) -> float:
        """The log partial likelihood for each unit of weight, less the ridge's penalty."""
        rows, at_risk = self.is_exit, (self.leaving + self.staying)[self.time]
        total = self.weights[rows] @ np.log(self.risk[rows] / at_risk[rows])
        return total / self.weights.sum() - self._ridge * np.sum(self._coefficients**2) / 2

    def _derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's share of the score, for each unit of its weight; and the information."""
        x, at, at_risk = self.x, self.time, self.leaving + self.staying
        means = _ratio(np.add(*self._sums(x)), at_risk[:, None])
        # The hazard that each row was exposed to, and the same weighted by the risk sets' means.
        steps = _ratio(self.exits, at_risk)[:, None] * np.column_stack([np.ones(len(means)), means])
        exposed = self.risk[:, None] * (self.before(steps)[at] + self.is_exit[:, None] * steps[at])
        scores = self.is_exit[:, None] * (x - means[at]) - x * exposed[:, :1] + exposed[:, 1:]
        information = (x.T * (self.weights * exposed[:, 0])) @ x - (means.T * self.exits) @ means
        ridge = self._ridge * self.weights.sum() * np.eye(x.shape[1])
        return scores - self._ridge * self._coefficients, information + ridge

    def _maximise(self) -> None:
        for _ in range(MOST_STEPS):
            start, height = self._coefficients, self._height()
            scores, information = self._derivatives()
            step = np.linalg.solve(information, self.weights @ scores)
            if self.weights @ scores @ step < SETTLED * self.weights.sum():
                return
            step /= max(self._span(step) / LONGEST_STEP, 1)
            for halvings in range(MOST_HALVINGS):
                self._move_to(start + step / 2**halvings)
                if self._height() > height - ROUNDING:
                    break
            if self._span(self._coefficients) > WIDEST:
                self._ridge *= GROWTH
                self._move_to(start)


def _standardised(terms: np.ndarray, groups: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span what varies within the groups, whatever the terms' coding."""
    shares, is_used = weights / weights.sum(), weights > 0
    x = np.where(is_used[:, None], terms - terms[is_used.argmax()], 0)
    x = _ratio(x, np.abs(x).max(axis=0))
    members = csr_array((shares, (groups, np.arange(len(x)))))
    x = (x - _ratio(members @ x, members.sum(axis=1)[:, None])[groups]) * is_used[:, None]
    _, sizes, axes = np.linalg.svd(np.linalg.qr(x * np.sqrt(shares)[:, None], mode="r"))
    rank = np.count_nonzero(sizes**2 > CONSTANT)
    return x @ (axes[:rank].T / sizes[:rank])


def _earlier(values: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros_like(values[:1]), values[:-1].cumsum(axis=0)])


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """The ratio, or 0 where what is below is 0."""
    return above / np.where(below > 0, below, np.inf)
