"""What each command calls and prints. Each imports only what it needs."""

import json
import math
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import lagfit
from lagfit.cli.improve import improve
from lagfit.cli.plan import plan
from lagfit.cli.progress import TerminalProgress
from lagfit.cli.report import report
from lagfit.cli.status import BAD_INPUT, DONE, NOT_CONVERGED

if TYPE_CHECKING:
    from lagfit.report.grid import Tile
    from lagfit.workflow.options import FitKeywords


def fit(arguments: Namespace) -> int:
    options = _given(arguments)
    model, sources = options.pop("model"), options.pop("data")
    out = Path(options.pop("out")) if "out" in options else None
    running = {key: options.pop(key) for key in ("workers", "scheduler") if key in options}
    progress = TerminalProgress(options.pop("quiet", False))
    each_column, keywords = options.pop("each_column", False), cast("FitKeywords", options)
    if not (each_column or len(sources) > 1 or (sources and "scheduler" in running)):
        with progress:
            result = lagfit.fit(model, next(iter(sources), None), out, progress=progress, **options)
        kept = (
            f"Report: {out / 'report.html'}"
            if out
            else "Add --out DIR to keep this, with a report."
        )
        print(f"{result!r}\n\n{kept}")
        return DONE if result.converged else NOT_CONVERGED
    if out is None:
        raise lagfit.InputError("many fits need a folder for their results; add --out DIR")
    if each_column:
        from lagfit.batch.plate import fit_columns

        if len(sources) != 1:
            raise lagfit.InputError("--each-column takes one file; run it once for each")
        with progress:
            tiles = fit_columns(model, sources[0], out, keywords, progress=progress, **running)
        return _print_outcomes(tiles, out)
    from lagfit.batch.plate import fit_each

    with progress:
        tiles = fit_each(model, sources, out, keywords, progress=progress, **running)
    return _print_outcomes(tiles, out)


def models(arguments: Namespace) -> int:
    from lagfit.models.catalogue import about_models, model_text

    if arguments.name:
        sys.stdout.write(model_text(arguments.name))
    else:
        print("\n".join(f"{name:23} {about}" for name, about in about_models().items()))
    return DONE


def predict(arguments: Namespace) -> int:
    from lagfit.report.tables import csv_text, save_prediction

    options = _given(arguments)
    out, result = options.pop("out", None), lagfit.load(options.pop("result"))
    table = result.predict(**options)
    kind = "a new observation" if options.get("observation") else "the signal"
    percent = 100 * options.get("level", 0.95)
    about = f"the {percent:g}% band of {kind} under {table.attrs['noise']} noise"
    about += ", continuing the noise after the data" * table.attrs["remembers"]
    about += ", from a fit to synthetic data" * table.attrs["synthetic"]
    if "like" in table.attrs:
        about += (
            f". Where --at and --set give none, the new experiment has the doses and inputs of "
            f"{table.attrs['like']!r} and the median of each constant"
        )
    if "held" in table.attrs:
        about += f". It holds {table.attrs['held']:.1%} of the recording"
    if out is None:
        sys.stdout.write(csv_text(table))
    else:
        save_prediction(table, Path(out))
    said = f"Wrote {len(table):,} rows to {out}: {about}." if out else f"This is {about}."
    print(said, file=sys.stdout if out else sys.stderr)
    return _status(result, table.attrs["noise"])


def derive(arguments: Namespace) -> int:
    from lagfit.report.text import derived_text

    options = _given(arguments)
    result, pairs = (
        lagfit.load(options["result"]),
        [text.partition("=") for text in options["formulas"]],
    )
    if lacking := [name for name, _, formula in pairs if not formula]:
        raise lagfit.InputError(f'{lacking[0]!r} has no name or no formula; write "NAME=FORMULA"')
    noise = options.get("noise", result.selected)
    table = result.derive(noise, **{name.strip(): formula for name, _, formula in pairs})
    print(derived_text(result.summary, noise, table))
    return _status(result, noise, "iid")


def compare(arguments: Namespace) -> int:
    from lagfit.report.store import json_text, plain
    from lagfit.report.text import comparison_text

    with TerminalProgress() as progress:
        table = lagfit.compare(*arguments.results, progress=progress)
    found = {"models": table.to_dict("index"), "verdict": table.attrs["verdict"]}
    print(json_text(plain(found)).rstrip() if "json" in arguments else comparison_text(table))
    return DONE if table["converged"].all() else NOT_CONVERGED


def evaluate(arguments: Namespace) -> int:
    found = lagfit.evaluate(arguments.problem)
    brief = f"log likelihood {found['llh']:.6f}, chi2 {found['chi2']:.6f}"
    print(json.dumps(found) if "json" in arguments else f"{brief}, at the nominal parameters")
    return DONE


def diagnose(arguments: Namespace) -> int:
    from lagfit.report.store import json_text

    options = _given(arguments)
    as_json = options.pop("json", False)
    diagnosis = lagfit.diagnose(**options)
    print(json_text(diagnosis.summary).rstrip() if as_json else repr(diagnosis))
    return DONE


def vir(arguments: Namespace) -> int:
    options = _given(arguments)
    as_json = options.pop("json", False)
    ratio = lagfit.vir(**options)
    ratios = {"constant mean": ratio} if isinstance(ratio, float) else ratio.to_dict()
    if as_json:
        known = {name: None if math.isnan(value) else value for name, value in ratios.items()}
        print(json.dumps({"vir": ratio if isinstance(ratio, float) else known}))
    else:
        for name, value in ratios.items():
            if math.isnan(value):
                print(f"{name}: not identified by these times")
            else:
                width = f"{value**0.5:.3g} times as wide as IID claims"
                print(f"{name}: VIR {value:.5g}, so intervals are {width}")
    return DONE


def simulate(arguments: Namespace) -> int:
    from lagfit.report.tables import csv_text
    from lagfit.workflow.simulate import save_simulation

    options = _given(arguments)
    out = options.pop("out", None)
    frame = lagfit.simulate(**options)
    if out is None:
        sys.stdout.write(csv_text(frame))
    else:
        save_simulation(frame, Path(out))
        print(f"Wrote {len(frame):,} rows of synthetic data to {out}")
    return DONE


def export(arguments: Namespace) -> int:
    from lagfit.workflow.export import COMMAND

    with TerminalProgress() as progress:
        program = lagfit.export(progress=progress, **_given(arguments))
    print(f"Wrote {program} with data.json, inits.json and metric.json.")
    print(f"Compile it with CmdStan's make, and in its folder run:\n  {COMMAND}")
    return DONE


def recordings(arguments: Namespace) -> int:
    from lagfit.published import recordings as published

    for each in map(published.recording, arguments.names or published.recordings()):
        if arguments.action == "fetch":
            print(f"{each.name}: {each.fetch()[0].parent}", flush=True)
        else:
            state = "on this machine" if each.present else "not downloaded"
            print(
                f"{each.name:9} {each.description} ({state})\n{'':9} {each.credit}; {each.licence}"
            )
    return DONE


def study(arguments: Namespace) -> int:
    from lagfit.inference.choice import choose_engine
    from lagfit.studies.catalogue import TARGETS, make_targets

    options = _given(arguments)
    names = options.pop("names")
    if names == ["list"]:
        print("\n".join(f"{name:7} {target.shows}" for name, target in TARGETS.items()))
        return DONE
    if options.get("engine", "auto") == "auto":  # a few programs serve hundreds of fits
        options["engine"] = choose_engine("auto")[0]
    status = DONE
    with TerminalProgress(options.pop("quiet", False)) as progress:
        for made in make_targets(names, progress=progress, **options):
            progress.clear()
            if made.missing:
                print(f"lagfit: error: {made.name}: {made.missing}", file=sys.stderr)
                status = BAD_INPUT
            else:
                print("\n  ".join([f"{made.name}: {made.path}", *made.troubles]), flush=True)
                status = status or (NOT_CONVERGED if made.troubles else DONE)
    return status


def doctor(arguments: Namespace) -> int:
    from lagfit.workflow.doctor import examine

    with TerminalProgress() as progress:
        findings = examine(progress)
    print("\n".join(f"{topic + ':':12}{finding}" for topic, finding in findings.items()))
    return DONE


def _print_outcomes(tiles: "list[Tile]", out: Path) -> int:
    """A line for each series' summary or error. Returns the exit status."""
    from lagfit.batch.plate import PAGE, TABLE

    status = DONE
    for tile in tiles:
        name, summary = tile.name, tile.summary
        if tile.blank:
            print(f"{name}: not fitted, as {tile.reason}.")
            continue
        if summary is None:
            print(f"lagfit: error: {name}: {tile.reason}", file=sys.stderr)
            status = BAD_INPUT
            continue
        line = f"{name}: {summary['verdict']}"
        if summary["synthetic"]:
            line += " [synthetic]"
        if summary["warnings"]:
            line += f" [{len(summary['warnings'])} warning(s) in its report]"
        print(line)
        status = status or (DONE if summary["converged"] else NOT_CONVERGED)
    print(f"\nCombined table: {out / TABLE}\nAll the fits: {out / PAGE}")
    return status


def _status(result: "lagfit.Result", *used: str) -> int:
    """Says what undermines an answer that rests on these fits of a result."""
    if "model_misfit" in result.flags:
        print("Warning: the model does not fit the data exactly; see its report.", file=sys.stderr)
    failed = [name for name in dict.fromkeys(used) if not result.summary["fits"][name]["converged"]]
    for name in failed:
        print(
            f"Warning: the {name} fit did not converge, so this cannot be trusted.", file=sys.stderr
        )
    return NOT_CONVERGED if failed else DONE


def _given(arguments: Namespace) -> dict[str, Any]:
    return {key: value for key, value in vars(arguments).items() if key != "command"}


COMMANDS: dict[str, Callable[[Namespace], int]] = {
    command.__name__: command
    for command in (
        fit,
        models,
        predict,
        derive,
        report,
        improve,
        plan,
        compare,
        evaluate,
        diagnose,
        vir,
        simulate,
        export,
        recordings,
        study,
        doctor,
    )
}
