"""The Stan function that takes a model's values at the inner times through its responses."""

from lagfit.models.codegen.signal import Datum
from lagfit.models.codegen.text import call
from lagfit.models.custom.definition import Model
from lagfit.models.custom.outputs import TIMED, Response

INNER = Datum("inner_t", "vector", "inner_times", "Where the responses need the model's values.")


def response_data(model: Model) -> list[Datum]:
    """As `responses.laid_out` gives them."""
    data = [INNER, Datum("inner_of", "int", "times", "Each time's place among those.")]
    for k, output in enumerate(model.outputs.values(), 1):
        if not output.response:
            continue
        about = "A response is a weighted sum of two values, at these places."
        items = [("first", "int", "times", about), ("second", "int", "times", "")]
        items += [("weights", "2", "times", "")]
        if output.response.convolves:
            points, measured = f"points_{k}", output.response.column
            items += [("grid", "int", f"steps_{k}", "The inner times that are evenly spaced.")]
            items += [("step", "real", "", ""), ("radix", "int", "", "")]
            items += [("turns", "2", f"turns_{k}", ""), ("order", "int", points, "")]
            items += [("waves", "3", points, "") if measured else ("lags", "vector", points, "")]
        data += [Datum(f"response_{name}_{k}", *rest) for name, *rest in items]
    return data


def responded(model: Model, values: str) -> list[str]:
    """Statements that set each `column_k`. `values` is the call that gives `Model.columns`."""
    lines = ["int m = rows(inner_t);", f"vector[{len(model.columns)} * m] values = {values};"]
    lines += [
        f"vector[m] inner_{j + 1} = segment(values, {j} * m + 1, m);"
        for j in range(len(model.columns))
    ]
    extra = iter(range(model.width + 1, len(model.columns) + 1))
    responses = [output.response for output in model.outputs.values()]
    for k, response in enumerate(responses + [None] * (model.width - len(responses)), 1):
        if response is None:
            lines.append(f"column_{k} = inner_{k}[inner_of];")
        else:
            lines += _through(
                response, k, {name: f"inner_{next(extra)}" for name in response.terms}
            )
    return lines


def _through(response: Response, k: int, terms: dict[str, str]) -> list[str]:
    def datum(name: str) -> str:
        return f"response_{name}_{k}"

    lines, source = [], f"inner_{k}"
    if response.convolves:
        times = [
            f"{terms[name]}[1] / {datum('step')}" if name in terms else "0.0" for name in TIMED
        ]
        rest = [times[0], datum("waves")] if response.column else [*times, datum("lags")]
        rest += [datum(name) for name in ("radix", "turns", "order")]
        function, source = (
            "through_measured" if response.column else "through_gaussian",
            f"seen_{k}",
        )
        lines += [f"vector[size({datum('grid')})] even_{k} = inner_{k}[{datum('grid')}];"]
        lines += [
            f"vector[size({datum('order')})] {source} = {call(function, [f'even_{k}', *rest])};"
        ]
    lines += [f"column_{k} = {datum('weights')}[:, 1] .* {source}[{datum('first')}];"]
    lines += [f"column_{k} += {datum('weights')}[:, 2] .* {source}[{datum('second')}];"]
    if "background" in terms:
        lines += [f"column_{k} += {terms['background']}[inner_of];"]
    return lines
