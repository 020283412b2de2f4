"""How a result shows its groups: which rows lead, and the plot of each parameter by group."""

import numpy as np

from lagfit.records.schema import Summary
from lagfit.report.chart import WHOLE, Axis, Chart, Mark, Panel, sticks
from lagfit.report.marks import colours
from lagfit.report.tables import reported
from lagfit.series.experiment import family, labelled
from lagfit.style import GREY

LETTERS_ACROSS = 32  # of the groups' labels, beyond which each group gets a row
INK = "#111111"


def compared_stems(summary: Summary) -> list[str]:
    """The parameters and quantities that have a value in each group."""
    contrasts = summary["groups"]["contrasts"].values() if "groups" in summary else ()
    return list(dict.fromkeys(contrast["of"] for contrast in contrasts))


def of_whole_groups(summary: Summary) -> list[str]:
    """What is reported of each group or of all, less the spreads and the comparisons."""
    groups = summary["groups"]
    spreads = {f"{name}_spread" for name in summary.get("population", ())}
    return [
        name
        for name in reported(summary)
        if family(name) not in spreads
        and (name == family(name) or name[len(family(name)) + 1 : -1] in groups["members"])
    ]


def groups_chart(summary: Summary, stem: str) -> Chart:
    """Each experiment's estimate as a dot, beside its group's with the 95% interval."""
    groups, fit = summary["groups"], summary["fits"][summary["selected"]]
    labels, estimates = list(groups["members"]), fit["parameters"]
    wholes = [estimates[labelled(stem, label)] for label in labels]
    medians, places = np.array([x["median"] for x in wholes]), np.arange(len(labels)) + 0.2
    level = medians[labels.index(groups["reference"])]
    marks = [Mark("line", WHOLE, (level, level), GREY, 0.8, dashed=True)]
    for i, (label, colour) in enumerate(zip(labels, colours(len(labels)), strict=True)):
        names = [labelled(stem, member) for member in groups["members"][label] if member != label]
        dots = [estimates[name]["median"] for name in names if name in estimates]
        marks.append(Mark("o", i + np.linspace(-0.28, 0, len(dots) + 2)[1:-1], dots, colour, 6))
    whole = "group, 95%" + " (not converged)" * (not fit["converged"])
    ends = sticks(places, [x["lower"] for x in wholes], [x["upper"] for x in wholes])
    marks += [Mark("line", *ends, INK, 1.6, whole), Mark("o", places, medians, INK, 8)]
    key = [Mark("o", (), (), GREY, 6, "experiment")] * ("population" in summary) + [marks[-2]]
    unit, low = reported(summary)[labelled(stem, labels[0])], min(x["lower"] for x in wholes)
    wide = low > 0 and max(x["upper"] for x in wholes) > 20 * low
    values = Axis(f"{stem} ({unit})" if unit else stem, log=wide)
    kinds = Axis(groups["column"], (-0.6, len(labels) - 0.4), names=labels)
    if len(labels) * (max(map(len, labels)) + 1) <= LETTERS_ACROSS:
        return Chart([Panel(marks, kinds, values)], (300, 220), key)
    marks = [mark._replace(x=mark.y, y=mark.x) for mark in marks]
    kinds = kinds._replace(limits=(len(labels) - 0.4, -0.6))
    return Chart([Panel(marks, values, kinds)], (340, 90 + min(22 * len(labels), 860)), key)
