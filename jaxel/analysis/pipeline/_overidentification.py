"""The test of a model's over-identifying restrictions."""

from typing import Any

from scipy.special import chdtrc

from jaxel.inference.search._maximum import Maximum


def overidentification(maximum: Maximum, unidentified: int = 0) -> dict[str, Any]:
    """A result's `statistic`, `df` and `pvalue`. The moments leave so many directions free."""
    statistic = abs(2 * maximum.height)
    df = max(maximum.rank - len(maximum.top) + unidentified, 0)
    return {"statistic": statistic, "df": df, "pvalue": chi2_tail(statistic, df)}


def chi2_tail(statistic: float, df: int) -> float:
    return float(chdtrc(df, statistic)) if df else 1.0
