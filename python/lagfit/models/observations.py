"""A problem's observations, as stan/noise/blocks/data.stan lays them out."""

from typing import Any

import numpy as np

from lagfit.models.problem import Problem


def observations_data(problem: Problem, sized: bool) -> dict[str, Any]:
    series = problem.sampled.series
    censored, y = problem.sampled.censored > 0, [s.values for s in series]
    y += [s.size for s in series if sized or censored]
    y += [0 * s.values if s.beyond is None else 1.0 * s.beyond for s in series if censored]
    return {
        "n_times": len(problem.times),
        "t": problem.times,
        "N": sum(len(s.values) for s in series),
        "y": np.concatenate(y),
        "n_series": len(series),
        "series_size": [len(s.values) for s in series],
        "y_index": problem.places_of(problem.sampled) + 1 if len(series) > 1 else [],
        "series_runs": [len(s.grid.run_start) for s in series],
        "run_start": np.concatenate([s.grid.run_start + 1 for s in series]),
        "run_gap": np.concatenate([s.grid.missing_before[s.grid.run_start] for s in series]),
        "series_noise": [s.output + 1 for s in series],
    }
