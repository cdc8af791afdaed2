"""The test of a model's over-identifying restrictions."""

from typing import Any

from scipy.special import chdtrc

from jaxel.inference.host_search._maximum import Maximum


def overidentification(maximum: Maximum, statistic: float | None = None) -> dict[str, Any]:
    """A result's `statistic`, `df` and `pvalue`. By default the statistic is the maximum's."""
    statistic = abs(2 * maximum.height) if statistic is None else statistic
    df = max(maximum.rank - len(maximum.top) + len(maximum.free), 0)
    return {"statistic": statistic, "df": df, "pvalue": chi2_tail(statistic, df)}


def chi2_tail(statistic: float, df: int) -> float:
    return float(chdtrc(df, statistic)) if df else 1.0
