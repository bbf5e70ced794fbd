"""What an analysis says about itself: the table of a design review, and the costs."""

import math

from ..._base.checks import counted
from ..._base.tables import WIDTH, Table, aligned, names_in_brief
from ..._check.certificate import Certificate
from ..._design.assessment import Assessment, is_deferred
from ..._loop.sets import NOMINAL, BoxSet, ScenarioSet, VertexSet
from .facts import bound_fact, cells_fact, signal_facts
from .report import Report

_VERDICTS = {True: "proved", False: "BROKEN", None: "undecided"}
DIRECT = "inf, since white noise reaches z directly. A filter in its path would make the cost finite."


def analysis_report(analysis: Assessment) -> Report:
    """Return the verdict, the requirements, and the costs from the highest to the lowest."""
    task, verified, controller = analysis.task, analysis.verified, analysis.controller
    table, places = _requirements(analysis)
    undecided = "No proof was found, and no plant that breaks the limit either."
    weighted = "Every cost of this controller includes their weighted squares."
    is_direct = analysis.has_feedthrough and analysis.stable is not False
    is_listed = isinstance(task.plants, ScenarioSet) and not task.coverage
    facts = {
        **places,
        "Undecided": undecided if any(each.met is None for each in analysis.verdicts) else "",
        "Cost bound": _bound(analysis),
        "Worst cost found": DIRECT if is_direct else _cost(analysis.worst_cost, analysis.doubtful),
        "Worst scenario" if is_listed else "Worst plant": _worst(analysis),
        "Nominal cost": "" if analysis.has_feedthrough else _cost(analysis.nominal_cost, True),
        "Centralized cost": _centralized(analysis),
        "Integrators": weighted if controller.penalty.shape[0] else "",
        "Guarantee": Certificate(verified).guarantee if verified else "",
        "Coverage": task.coverage,
        **signal_facts(task),
        "Proof": cells_fact(verified) if verified else "",
        "Notes": " ".join(analysis.notes),
    }
    subject = f"u = -K {'y' if task.layout.nmeas else 'x'}"
    if any(task.added):
        subject = "a controller with dead times or derivatives"
    elif controller.order:
        subject = f"a controller with {counted(controller.order, 'state')}"
    return Report(f"Analysis of {subject}: {verdict(analysis)}{_tally(analysis)}", table, facts, prose=True)


def verdict(analysis: Assessment) -> str:
    """Say `Analysis.stable` in words."""
    if analysis.verified:
        return "certified stable"
    if analysis.doubtful and not analysis.has_feedthrough:
        return "a plant was found whose loop is within rounding of an unstable one"
    if analysis.stable is False:
        return "a plant was found whose loop is not stable"
    return "stability is neither certified nor refuted"


def verdict_lines(analysis: Assessment) -> list[str]:
    """Return the verdicts in a few sentences."""
    lines = [f"{verdict(analysis).capitalize()}."]
    lines += [
        f"{each.requirement!r}: {_VERDICTS[each.met]}. The worst found is {each.worst}."
        for each in analysis.verdicts
    ]
    return (
        lines + ([Certificate(analysis.verified).guarantee] if analysis.verified else []) + [*analysis.notes]
    )


def _tally(analysis: Assessment) -> str:
    met = [each.met for each in analysis.verdicts]
    return f"; {met.count(True)} of {counted(len(met), 'requirement')} proved" if met else ""


def _requirements(analysis: Assessment) -> tuple[Table, dict[str, str]]:
    """Return the table. If the plants' names make it too wide, it numbers them, and they are returned too."""
    if not analysis.verdicts:
        return [], {}
    table = [["requirement", "limit", "worst found", "where", "verdict"]]
    table += [
        [repr(each.requirement), each.limit, each.worst, each.where, _VERDICTS[each.met]]
        for each in analysis.verdicts
    ]
    if max(map(len, aligned(table, "  ").splitlines())) <= WIDTH:
        return table, {}
    numbers = {where: f"({k + 1})" for k, where in enumerate(dict.fromkeys(row[3] for row in table[1:]))}
    for row in table[1:]:
        row[3] = numbers[row[3]]
    return table, {f"Where {number}": where for where, number in numbers.items()}


def _bound(analysis: Assessment) -> str:
    if analysis.verified:
        return bound_fact(analysis.verified)
    if analysis.worst_cost < math.inf or (analysis.doubtful and analysis.has_feedthrough):
        return "None. No unstable plant was found either, but that proves nothing."
    if analysis.doubtful:
        return (
            "None. At the worst plant, rounding hides whether the loop is stable: it has a pole next to the "
            "boundary, or it amplifies signals hugely."
        )
    return "None, since at the worst plant the loop has a pole on or beyond the stability boundary."


def _worst(analysis: Assessment) -> str:
    plants, parameters = analysis.task.plants, analysis.parameters
    listed = isinstance(plants, ScenarioSet) or (isinstance(plants, VertexSet) and not plants.probed)
    if not parameters or (listed and len(parameters) == 1 and set(parameters) <= set(plants.names)):
        return next(iter(parameters), NOMINAL)
    where = names_in_brief([f"{name} = {value:.4g}" for name, value in parameters.items()])
    if isinstance(plants, BoxSet):
        return where + ". These are positions in the box, where -1 and 1 are the ends of a range."
    return where


def _centralized(analysis: Assessment) -> str:
    if analysis.worst_delays or analysis.has_feedthrough or any(analysis.task.added):
        return ""
    if is_deferred(analysis):
        return "slow at this size, so it is computed when centralized_cost is read"
    if math.isnan(cost := analysis.centralized_cost):
        return "not computed: some control has no weight, or the plant is too large or too badly conditioned"
    if math.isinf(cost):
        return "no LQR was found that stabilizes the worst plant"
    return f"{cost:.6g}, by the worst plant's own LQR, which reads every state without noise"


def _cost(cost: float, doubtful: bool) -> str:
    return (
        f"{cost:.6g}" if cost < math.inf else f"inf (not stable{', or within rounding of that' * doubtful})"
    )
