"""A paragraph of methods for one run, made only from what its result records."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from lagfit.inference.convergence import MAX_RHAT, MIN_ESS
from lagfit.models.families import FAMILIES
from lagfit.records.fit_arrays import Arrays
from lagfit.records.schema import FitEntry, StoredModel, Summary
from lagfit.report import text
from lagfit.series.experiment import family

LONGEST_MODEL = 700  # letters, beyond which equations belong in a supplement
_CITED = {
    "Lambert et al. 2023": "Autocorrelated measurement processes and inference for ordinary "
    "differential equation models of biological systems. J. R. Soc. Interface 20, 20220725. "
    "doi:10.1098/rsif.2022.0725",
    "Carpenter et al. 2017": "Stan: a probabilistic programming language. J. Stat. Softw. 76(1)",
    "Hoffman and Gelman 2014": "The No-U-Turn Sampler. J. Mach. Learn. Res. 15, 1593",
    "Tierney 1994": "Markov chains for exploring posterior distributions. Ann. Stat. 22, 1701",
    "Vehtari et al. 2021": "Rank-normalization, folding, and localization. Bayesian Anal. 16, 667",
    "Vehtari et al. 2024": "Pareto smoothed importance sampling. J. Mach. Learn. Res. 25(72)",
    "Raue et al. 2009": "Structural and practical identifiability analysis of partially observed "
    "dynamical models by exploiting the profile likelihood. Bioinformatics 25, 1923",
    "Bardsley et al. 2014": "Randomize-then-optimize. SIAM J. Sci. Comput. 36, A1895",
}
_OF_OUTPUT = ("scale", "sd", "gained", "response", "background")
_NOISE = {
    "iid": "independent",
    "ar1": "AR(1)",
    "ma1": "MA(1)",
    "arma11": "ARMA(1,1)",
    "car1": "continuous-time AR(1)",
    "white": "with white noise added",
    "slow": "with an allowance for slow noise",
    "growing": "with a size that grows with the signal",
}


def paragraph(summary: Summary, arrays: Mapping[str, Arrays], model: StoredModel | None) -> str:
    fit = summary["fits"][summary["selected"]]
    sentences = [
        _data(summary, arrays["iid"]),
        *_model(summary, model),
        *_groups(summary),
        *_families(summary),
        _priors(summary, fit, model),
        *_estimation(summary, fit),
        _checks(summary, fit),
        _software(summary),
    ]
    return " ".join(f"{sentence}." for sentence in map(_one_line, sentences) if sentence)


def references(written: str) -> list[str]:
    """Those that a paragraph cites."""
    return [f"{key}. {rest}" for key, rest in _CITED.items() if key in written]


def methods_file(summary: Summary, arrays: Mapping[str, Arrays], model: StoredModel | None) -> str:
    written = paragraph(summary, arrays, model)
    lists = {
        "References": references(written),
        "Notes on this run": summary["notes"],
        "Warnings, which a reader should be told of": summary["warnings"],
    }
    parts = [
        "\n".join([title, *(f"- {_one_line(item)}" for item in items)])
        for title, items in lists.items()
        if items
    ]
    return "\n\n".join([written, *parts]) + "\n"


def _data(summary: Summary, arrays: Arrays) -> str:
    time, outputs = arrays.observed["time"], {family(k): v for k, v in summary["outputs"].items()}
    kind = "synthetic observations" if summary["synthetic"] else "observations"
    series, censored = summary["series"], summary.get("censored", 0)
    replicates = max(Counter((s["output"], s.get("experiment")) for s in series).values())
    blanks = len(summary.get("blanks", ()))
    clauses = [
        f"We fitted {summary['observations']:,} {kind} of {_joined(outputs.values())}"
        + text.in_experiments(summary),
        f"with up to {replicates} replicates" * (replicates > 1),
        f"at times from {time.min():.5g} to {time.max():.5g} {summary['time_unit']}".rstrip(),
        "with gaps" * any(s["gaps"] for s in series if s["regular"]),
        f"keeping one sample in {summary['every']}" * (summary["every"] > 1),
        f"after subtracting the mean of {_counted(blanks, 'blank')} at each time" * bool(blanks),
        "weighted by their given standard deviations" * ("sd" in arrays.observed),
        f"and treated {censored:,} more that lay beyond a limit as censored" * bool(censored),
    ]
    return ", ".join(filter(None, clauses))


def _model(summary: Summary, model: StoredModel | None) -> list[str]:
    if model is None:
        return [f"The model was {summary['model']}"]
    if not model["tables"]:
        given = [f"{k} = {v}" for k, v in summary["settings"].items() if isinstance(v, str | float)]
        sentences = [
            f"We used lagfit's {summary['model']} model" + f", with {_joined(given)}" * bool(given)
        ]
    elif len(equations := _equations(model)) > LONGEST_MODEL:
        sentences = [f"The model was {summary['model']}, whose equations are in model.json"]
    else:
        sentences = [f"The model was {equations}"]
    if any(run["doses"] or run["resets"] for run in model["experiments"]):
        sentences.append("Each experiment's doses or resets were applied at their times")
    if model["solver"]:
        method, relative, absolute = model["solver"][:3]
        sentences.append(
            f"It was solved by Stan's {method} method, to a relative tolerance of {relative:.2g} "
            f"and an absolute one of {absolute:.2g}"
        )
    population = summary.get("population", {})
    if own := [name for name in model["own"] if name not in population]:
        sentences.append(f"Each experiment had its own {_joined(own)}")
    on_scale = {x: [k for k in population if population[k] == x] for x in population.values()}
    if varying := [f"{_joined(names)} on the {scale} scale" for scale, names in on_scale.items()]:
        lead = "Independent normal random effects described the variation of "
        sentences.append(lead + ", and of ".join(varying))
    return sentences


def _groups(summary: Summary) -> list[str]:
    if "groups" not in summary:
        return []
    groups, varying = summary["groups"], "population" in summary
    sizes = [f"{label} (n = {len(members)})" for label, members in groups["members"].items()]
    kinds = {"ratios" if x["no_change"] else "differences" for x in groups["contrasts"].values()}
    alone = [label for label, members in groups["members"].items() if len(members) == 1]
    repeated = len(alone) < len(sizes)
    return [
        f"The experiments were grouped by {groups['column']}, into {_joined(sizes)}",
        f"Each group had its own {'median and spread of ' * (repeated and varying)}"
        + _joined(groups["parameters"]),
        f"Groups were compared with {groups['reference']} by {_joined(sorted(kinds, reverse=True))}"
        + ", with no adjustment for the number of comparisons" * (len(groups["contrasts"]) > 1),
        f"With one experiment in {_joined(alone)}, the spread there was that of the largest group"
        * bool(alone and repeated),
        "With one experiment in each, the intervals leave out the differences between repeats"
        * (not repeated),
    ]


def _equations(model: StoredModel) -> str:
    tables, runs = model["tables"], model["experiments"]

    def value(entry: Any, key: str = "value") -> Any:
        return entry.get(key) if isinstance(entry, dict) else entry

    def setting(name: str, entry: Any) -> str:
        given = [
            run["settings"].get(name, model["settings"].get(name, value(entry))) for run in runs
        ]
        shown = [f"{x:.6g}" if isinstance(x, float) else str(x) for x in given]
        if len(set(shown)) == 1:
            return f"{name} = {shown[0]}"
        return (
            f"{name} set for each experiment"
            if len(runs) > 8
            else f"{name} was in turn {', '.join(shown)}"
        )

    outputs = [
        f"{name} = {value(entry)}"
        + "".join(f" ({key}: {_plain(x)})" for key, x in entry.items() if key in _OF_OUTPUT)
        for name, given in tables.get("outputs", {}).items()
        for entry in [given if isinstance(given, dict) else {"value": given}]
    ]
    others = [
        f"d{name}/dt = {value(entry, 'rate')}"
        + f" starting at {value(entry, 'initial')}" * (value(entry, "initial") is not None)
        for name, entry in tables.get("states", {}).items()
    ]
    others += [f"{name} = {value(entry)}" for name, entry in tables.get("expressions", {}).items()]
    others += [setting(name, entry) for name, entry in tables.get("constants", {}).items()]
    others += [f"{name} was a given input" for name in tables.get("inputs", {})]
    rest = "; model.json has its Stan code" * ("stan" in tables)
    return _joined(outputs) + f", where {_joined(others)}" * bool(others) + rest


def _plain(entry: Any) -> str:
    if isinstance(entry, dict):
        return ", ".join(f"{key} {x}" for key, x in entry.items())
    return "since the sample before" if entry is True else str(entry)


def _families(summary: Summary) -> list[str]:
    named = {family(k): FAMILIES[x].called for k, x in summary.get("families", {}).items()}
    return [f"The likelihood of {output} was {called}" for output, called in named.items()]


def _priors(summary: Summary, fit: FitEntry, model: StoredModel | None) -> str:
    priors = {name: about["prior"] for name, about in summary["parameters"].items()}
    if text.is_sampled(fit):  # refits use none for the noise
        priors |= fit["noise_priors"]
    kinds = Counter(stem for stem, _ in {(family(k), prior) for k, prior in priors.items()})
    stated = dict.fromkeys(
        f"{name if kinds[family(name)] > 1 else family(name)} ~ {prior}"
        for name, prior in priors.items()
    )
    fixed = [f"{k} was fixed at {v:g}" for k, v in fit["fixed"].items() if text.is_sampled(fit)]
    defaults = dict.fromkeys(
        family(k) for k, x in summary["parameters"].items() if x.get("default")
    )
    source = "centred on the best fit" if model and model["tables"] else "scaled to the data"
    weak = [f"those of {_joined(defaults)} were weak defaults, {source}"] * bool(defaults)
    return "; ".join([f"The priors were {_joined(stated)}", *weak, *fixed])


def _estimation(summary: Summary, fit: FitEntry) -> list[str]:
    models = {output: _noise_name(noise["model"]) for output, noise in fit["noise"].items()}
    noise = _joined(dict.fromkeys(f"{v} for {family(k)}" for k, v in models.items()))
    noise = next(iter(models.values())) if len(set(models.values())) == 1 else noise
    if text.is_sampled(fit):
        kind = summary["likelihood"]
        return [
            f"The noise was modelled as {'Gaussian and ' * ('families' not in summary)}{noise}"
            + f", by its {kind} likelihood" * (summary["selected"] != "iid"),
            _sampler(fit),
            "We report posterior medians and central 95% credible intervals",
        ]
    point = "Estimates are the best fit under independent noise and those priors"
    if fit["method"] == "profile":
        allowing = (
            "take the noise as independent"
            if summary["selected"] == "iid"
            else "allow for autocorrelated noise, by a threshold scaled to the sandwich covariance"
        )
        return [
            point,
            f"The 95% intervals come from the profile likelihood (Raue et al. 2009) and {allowing}",
            "An end that only a bound or a prior holds is reported as open",
        ]
    draws = fit.get("chains", 1) * fit["draws"]
    how = f"{draws:,} refits to simulated noise (Bardsley et al. 2014), linearised where possible"
    if "population" in summary:
        point = "Estimates come from the linear mixed model around the best fit"
        how = f"{draws:,} draws of that model"
    if fit["method"] == "least_squares":
        return [point, f"The 95% intervals take the noise as independent, and come from {how}"]
    return [
        point,
        "The 95% intervals allow for autocorrelated noise: they rest on the sandwich covariance, "
        f"averaged over the noise spectra that the residuals allow, and come from {how}",
        "They describe the noise around this model's closest curve, and not any error of the model",
    ]


def _sampler(fit: FitEntry) -> str:
    if fit["method"] == "laplace":
        weighted = ", with Pareto-smoothed importance resampling (Vehtari et al. 2024)"
        return (
            f"The posterior was approximated around its mode by {fit['draws']:,} draws"
            + weighted * (fit.get("k_hat") is not None)
        )
    name = {
        "nuts": "the No-U-Turn Sampler (Hoffman and Gelman 2014)",
        "metropolis": "independence Metropolis (Tierney 1994)",
    }.get(fit["method"], fit["method"])
    chains = f"{fit.get('chains', 1)} chains of {fit['draws']:,} draws"
    return f"The posterior was sampled by {name}, in {chains}"


def _checks(summary: Summary, fit: FitEntry) -> str:
    found = []
    if not fit["converged"]:
        found.append(
            f"the fit DID NOT CONVERGE ({'; '.join(fit['problems']) or 'it is unfinished'})"
        )
    elif fit["method"] == "laplace" and (k_hat := fit.get("k_hat")) is not None:
        found.append(f"the weights had a k-hat of {k_hat:.2f}")
    elif fit["method"] in ("nuts", "metropolis"):
        found.append(
            f"the chains converged, with R-hat below {MAX_RHAT} and bulk and tail effective sample "
            f"sizes of at least {MIN_ESS} (Vehtari et al. 2021)"
            + ", and no divergent transitions"
            * (fit["method"] == "nuts")
        )
    flags = summary.get("flags", [])
    if "out_of_time" in flags:
        found.append("the run was stopped before it had finished")
    if "model_misfit" in flags:
        found.append("the residuals showed that the model does not fit the data exactly")
    if count := len(summary["warnings"]):
        codes = f" ({', '.join(dict.fromkeys(flags))})".replace("_", " ") * bool(flags)
        found.append(f"the checks gave {_counted(count, 'warning')}{codes}")
    sentence = "; ".join(found) or "the checks of the residuals and the estimates gave no warning"
    return sentence[0].upper() + sentence[1:]


def _software(summary: Summary) -> str:
    others = [f"{name} {version}" for name, version in summary.get("versions", {}).items()]
    return (
        f"The software was lagfit {summary['lagfit']}, "
        "which implements the method of Lambert et al. 2023, "
        f"with Stan (Carpenter et al. 2017){f', {_joined(others)}' * bool(others)}; "
        f"the random seed was {summary['seed']}"
    )


def _noise_name(spec: str) -> str:
    names = (_NOISE.get(term, term.upper() if "(" in term else term) for term in spec.split("+"))
    return ", ".join(names)


def _counted(count: int, what: str) -> str:
    return f"{count} {what}{'s' * (count > 1)}"


def _joined(items: Iterable[str]) -> str:
    *first, last = [*items] or [""]
    return f"{', '.join(first)} and {last}" if first else last


def _one_line(words: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in words).split())
