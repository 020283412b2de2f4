"""What the user gave that no fit used as they may have meant."""

from collections.abc import Iterator, Sequence

from lagfit.noise.spec import SLOW
from lagfit.records.caution import Caution, Flag
from lagfit.series.experiment import family
from lagfit.workflow.fitted import Fit
from lagfit.workflow.options import Options


def option_cautions(options: Options, selected: Fit, requested: Sequence[Fit]) -> Iterator[Caution]:
    """`requested` holds the fits that the user asked for, and IID."""
    problem = selected.problem
    used = [fit.posterior.used_keys for fit in requested]
    given = [("--fix", key) for key in options.fix]
    of_signal = {*map(family, [*problem.priors, *problem.bounded])}
    of_signal |= {each.spread for each in problem.population.values()}
    given += [("--prior", key) for key in options.priors if family(key) not in of_signal]
    for flag, key in given:
        if not any((flag, key) in keys for keys in used):
            yield Caution(
                Flag.UNUSED_OPTION,
                f"{flag} {key} was not used, because {selected.name} has no free coefficient of "
                "that name; name a noise model that has it with --noise",
            )
        elif flag == "--fix" and key in problem.priors:
            yield Caution(
                Flag.UNUSED_OPTION,
                f"--fix {key} fixed the noise's {key}, not the model's; write --fix noise_{key} if "
                "you meant that, or else make it a constant of the model",
            )
    if options.likelihood == "conditional":
        for fit in requested:
            if any(spec.continuous or SLOW in spec for spec in fit.posterior.specs):
                text = f"{fit.name} has no conditional likelihood, so its exact one was used"
                yield Caution(Flag.UNUSED_OPTION, text)
