"""Spellings from R and Stata that a formula does not have, and what to write for each."""

import re

# Advice, by the pattern that calls for it. Only a formula that cannot be read is searched.
SPELLINGS = {
    r"\b(as\.factor|factor|as\.character|ordered)\(|(?<![\w.])i\.\w": "For a factor, write C(g).",
    r"\brelevel\(|(?<![\w.])ib\d+\.\w": "For a reference level, write C(g, Treatment('level')).",
    r"(?<![\w.])i\(": "For an event study, write treated:C(year, Treatment(reference)).",
    r"#|(?<![\w.])c\.\w": "For Stata's a#b write a:b, for a##b a*b, and for c.x#c.x I(x**2).",
    r"(?<![\w.])[LFDlfd]\d*\.\w|(?<![\w.])(lead|diff|[lf])\(": (
        "Compute lags and differences as columns first."
    ),
    r"\bifelse\(|\bcond\(": "For a choice, write np.where(condition, a, b).",
    r"(?<![\w.])p?(max|min)\(": "For the larger or smaller, write np.maximum or np.minimum.",
    r"\bns\(": "For a natural spline, write cr(x, df=4, constraints='center').",
    r"\bln\(": "For a natural logarithm, write np.log(x).",
    r"\bSurv\(": "Put the time left of the '~', and pass censored=, true where no event was seen.",
    r"\bcbind\(": "For trials, write cbind(successes, failures) alone, left of the '~'.",
    r"\b(cluster|strata)\(": "Pass clusters= and strata= beside the formula.",
    r"\b(TRUE|FALSE)\b": "Write True and False.",
    r"&&|\|\||!(?!=)": "Write conditions as in I((a > 0) & ~(b > 0)).",
    r"%in%\s*c\(|\binlist\(": "For membership, write I(g.isin(['a', 'b'])).",
    r"%%|%/%": "For a remainder write %, and for a whole quotient //.",
}


def translations(formula: str) -> str:
    """A sentence for each such spelling in the formula, outside its quoted text."""
    bare = re.sub(r"""`[^`]*`|'[^']*'|"[^"]*\"""", "_", formula)
    return " ".join(cure for pattern, cure in SPELLINGS.items() if re.search(pattern, bare))
