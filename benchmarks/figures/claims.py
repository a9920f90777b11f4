"""The tables of docs/paper.md: instances, predicted against observed rates, and each claim."""

import numpy as np

from benchmarks.figures.experiments import COMPARED, PAIRS
from jaxfb import spectral

ACCURACY = 1e-8


def steps_needed(seen, size):
    """The step from which the relative error stays below `ACCURACY`; infinite if none does."""
    last = np.flatnonzero(seen.errors > ACCURACY * size)[-1]
    return last + 1 if last + 1 < len(seen.errors) else np.inf


def overall(result, method):
    """Lower is faster. Runs that never reach the accuracy are ranked by their last error."""
    seen = result.runs[method].seen
    return steps_needed(seen, result.size), seen.errors[-1]


def identified(result, method):
    step = result.runs[method].seen.identified_at
    return step if step >= 0 else np.inf


def observed(result, method):
    return result.runs[method].seen.rate


def predicted(result, method):
    """The mean predicted rate over the steps on which the observed one is measured."""
    seen, rates = result.runs[method]
    window = rates[(seen.identified_at + seen.resolved_until) // 2 : seen.resolved_until]
    return np.exp(np.mean(np.log(window)))


def mismatch(result, method):
    return abs(predicted(result, method) - observed(result, method)) / (
        1 - observed(result, method)
    )


def least(measure, method):
    return lambda r: all(measure(r, method) < measure(r, m) for m in COMPARED if m != method)


def greatest(measure, method):
    return lambda r: all(measure(r, method) > measure(r, m) for m in COMPARED if m != method)


def below(measure, *pairs):
    return lambda r: all(measure(r, first) < measure(r, second) for first, second in pairs)


def oscillates(result, method):
    return np.isfinite(result.runs[method].seen.period)


def if_identified(holds):
    """For a claim that cannot be judged unless every method reaches the manifold."""
    return lambda r: holds(r) if all(identified(r, m) < np.inf for m in COMPARED) else None


def high_order_wins(result):
    if result.high_order is None:
        return None
    steps = identified(result, "FISTA q=50") + steps_needed(result.high_order, result.size)
    return all(steps < overall(result, method)[0] for method in COMPARED)


def papers_step_is_best(result):
    low, high = result.analysis.eta_min, result.analysis.eta_max
    return spectral.optimal_step(0, high).rate <= spectral.optimal_step(low, high).rate


def best_inertia_is_between(result):
    return (
        0.3 < spectral.optimal_inertia(result.analysis.eta_min, result.analysis.eta_max, 0).a < 0.8
    )


def a_matters_more(measure):
    def holds(result):
        table = np.reshape([measure(result, method) for method in PAIRS], (2, 2))
        return np.abs(np.diff(table, axis=0)).min() > np.abs(np.diff(table, axis=1)).max()

    return holds


def like_original_fista(result):
    ratio = overall(result, "original FISTA")[0] / overall(result, "FISTA q=2")[0]
    return abs(ratio - 1) < 0.1


# Each claim has a method without whose run it cannot be judged.
METHODS = {
    "The solution has the signal's manifold (§5.3)": ("FB", lambda r: r.recovers),
    "(ND) and (RI) hold at the solution": (
        "FB",
        lambda r: r.analysis.nondegeneracy > 0 and r.analysis.injectivity > 0,
    ),
    "All four methods identify the manifold": (
        "FB",
        lambda r: all(identified(r, m) < np.inf for m in COMPARED),
    ),
    "FB's and iFB's rates are predicted within 1%": (
        "FB",
        if_identified(lambda r: all(mismatch(r, m) < 0.01 for m in COMPARED[:2])),
    ),
    "FISTA's envelopes are predicted within 5%": (
        "FB",
        lambda r: all(mismatch(r, m) < 0.05 for m in COMPARED[2:]),
    ),
    "FISTA q=50 is fastest overall": ("FB", least(overall, "FISTA q=50")),
    "FISTA q=2 is slowest overall": ("FB", greatest(overall, "FISTA q=2")),
    "iFB beats FB, overall and locally": (
        "FB",
        if_identified(lambda r: all(below(by, ("iFB", "FB"))(r) for by in (overall, observed))),
    ),
    "FISTA q=2 identifies first": ("FB", least(identified, "FISTA q=2")),
    "FB identifies last": ("FB", if_identified(greatest(identified, "FB"))),
    "FISTA q=50 is fastest locally": ("FB", if_identified(least(observed, "FISTA q=50"))),
    "FISTA q=2 is slowest locally": ("FB", if_identified(greatest(observed, "FISTA q=2"))),
    "Both FISTAs oscillate, and iFB does not": (
        "FB",
        if_identified(lambda r: [oscillates(r, m) for m in COMPARED[1:]] == [False, True, True]),
    ),
    "High-order steps beat all four": ("FB", high_order_wins),
    "q=500 identifies later than q=50": (
        "FISTA q=500",
        below(identified, ("FISTA q=50", "FISTA q=500")),
    ),
    "The original FISTA is within 10% of q=2": ("original FISTA", like_original_fista),
    "The period set to 20 is measured within 0.5": (
        "period 20",
        lambda r: abs(r.runs["period 20"].seen.period - 20) < 0.5,
    ),
}
PARAMETERS = {
    "FB is faster at 1.5β than at β": ("FB 1.5β", below(overall, ("FB 1.5β", "FB"))),
    "FB identifies sooner at 1.5β": ("FB 1.5β", below(identified, ("FB 1.5β", "FB"))),
    "FB's best local step is 2β/(1 + αβ)": ("optimal", papers_step_is_best),
    "iFB beats FB at each step size": (
        "iFB 1.5β",
        below(overall, ("iFB", "FB"), ("iFB 1.5β", "FB 1.5β")),
    ),
    "iFB at 1.5β beats FISTA q=50": ("iFB 1.5β", below(overall, ("iFB 1.5β", "FISTA q=50"))),
    "The inertia (4.13) speeds iFB up": ("optimal", below(overall, ("optimal", "iFB"))),
    "For b=0 the best a lies between 0.3 and 0.8": ("a=0.3 b=0.2", best_inertia_is_between),
    "a=0.8 identifies sooner than a=0.3": (
        "a=0.3 b=0.2",
        below(identified, ("a=0.8 b=0.2", "a=0.3 b=0.2"), ("a=0.8 b=0.6", "a=0.3 b=0.6")),
    ),
    "Identification depends more on a than on b": ("a=0.3 b=0.2", a_matters_more(identified)),
    "At a=0.3 the larger b identifies later": (
        "a=0.3 b=0.2",
        below(identified, ("a=0.3 b=0.2", "a=0.3 b=0.6")),
    ),
    "At a=0.8 the larger b identifies sooner": (
        "a=0.3 b=0.2",
        below(identified, ("a=0.8 b=0.6", "a=0.8 b=0.2")),
    ),
    "The rate depends more on a than on b": ("a=0.3 b=0.2", a_matters_more(observed)),
}


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def instance_table(results):
    rows = [
        [r.title, f"{r.lam:g}", r.analysis.dimension]
        + [f"{v:.3g}" for v in (r.analysis.nondegeneracy, r.analysis.injectivity)]
        for r, *_ in results.values()
    ]
    return markdown(["problem", "λ", "dimension", "margin of (ND)", "α of (RI)"], rows)


def rate_table(results):
    rows = [
        [
            seeds[0].title,
            method,
            identified(seeds[0], method),
            f"{predicted(seeds[0], method):.6f}",
            f"{observed(seeds[0], method):.6f}",
            f"{mismatch(seeds[0], method):.2%}",
            f"{np.max([mismatch(r, method) for r in seeds]):.2%}",
        ]
        for seeds in results.values()
        for method in (*COMPARED, "a=0.3 b=0.6", "a=0.8 b=0.2")
        if method in seeds[0].runs and identified(seeds[0], method) < np.inf
    ]
    header = [
        "problem",
        "method",
        "identified at",
        "predicted",
        "observed",
        "mismatch",
        "worst seed",
    ]
    return markdown(header, rows)


def claim_table(claims, results):
    def tally(needed, holds, seeds):
        verdicts = [holds(r) for r in seeds if needed in r.runs]
        verdicts = [bool(verdict) for verdict in verdicts if verdict is not None]
        return f"{sum(verdicts)}/{len(verdicts)}" if verdicts else ""

    columns = {
        s[0].title: [tally(*claim, s) for claim in claims.values()] for s in results.values()
    }
    columns = {title: column for title, column in columns.items() if any(column)}
    return markdown(["claim", *columns], zip(claims, *columns.values(), strict=True))


def tables(results):
    return [
        instance_table(results),
        rate_table(results),
        claim_table(METHODS, results),
        claim_table(PARAMETERS, results),
    ]
