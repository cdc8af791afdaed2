"""Instruments and controls that are computed from an endogenous variable."""

from collections.abc import Iterator

from jaxel.formulas.syntax._aliases import Factors, aliases_in, term_name
from jaxel.formulas.syntax._parsing import ParsedFormula


def own_instrument_warnings(parsed: ParsedFormula) -> Iterator[str]:
    """A warning for each instrument that holds an endogenous variable.

    It is no error, since some such instruments are valid, such as a rank.
    """
    if parsed.instruments is None:
        return
    endogenous = [term for term in parsed.terms if term not in parsed.instruments]
    excluded = [term for term in parsed.instruments if term not in parsed.terms]

    def spelt(*terms: Factors) -> str:
        return " + ".join(term_name(term, parsed.variables) for term in terms)

    for term in parsed.instruments:
        source = next((s for s in [*endogenous, *parsed.responses] if _holds(term, s)), None)
        if source is None:
            continue
        if term in excluded or source not in endogenous:
            cure = "Build instruments and controls from exogenous variables only."
        elif set(source) < set(term):
            rest = tuple(factor for factor in term if factor not in source)
            cure = (
                f"To instrument the interaction too, write {spelt(rest)} * "
                f"[{spelt(source)} ~ {spelt(*excluded)}]."
            )
        else:
            cure = f"Write [{spelt(source, term)} ~ ...], with an instrument for each."
        yield (
            f"{spelt(term)} holds the endogenous variable {spelt(source)} but serves as an "
            f"instrument, which biases the estimates if it is correlated with the error. {cure}"
        )


def _holds(term: Factors, other: Factors) -> bool:
    """Whether `term` uses every variable of `other`. In `x:u`, one of the two may be exogenous."""
    variables = set(aliases_in(" ".join(other)))
    return bool(variables) and variables <= set(aliases_in(" ".join(term)))
