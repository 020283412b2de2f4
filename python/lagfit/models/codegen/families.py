"""The Stan code of a family's likelihood, for one series."""

from collections.abc import Callable, Collection

import numpy as np

from lagfit.models.codegen.observations import Observations
from lagfit.models.codegen.text import block
from lagfit.models.families import LEAST_MEAN, Family


class FamilyCode:
    """`mean` is the series' signal, and `value` gives one of the family's parameters by name."""

    def __init__(
        self,
        family: Family,
        seen: Observations,
        mean: str,
        sized: bool,
        value: Callable[[str], str],
    ) -> None:
        self._family, self._seen, self._sized, self._value = family, seen, sized, value
        count, floored = seen.count, f"fmax({mean}, {LEAST_MEAN})" if family.counts else mean
        self._opening = [f"vector[{count}] expected = {floored};"]
        self._opening += [f"vector[{count}] given_sd = {seen.sd};"] if sized else []
        if family.counts:
            whole = [s.values * bool(_counted(seen, s.output)) for s in seen.series]
            about = "the values that are counts"
            seen.blocks.given("counts", "int", np.concatenate(whole).astype(int), "N", about)
            self._opening += [f"array[{count}] int observed = {seen.part('counts')};"]
        else:
            self._opening += [f"vector[{count}] observed = {seen.part('y')};"]

    def log_likelihood(self) -> list[str]:
        return block("", [*self._opening, f"target += {self._density('')};"])

    def generated(self, names: Collection[str]) -> list[str]:
        place = "first + i - 1" if self._seen.several else "i"
        drawn = f"{self._family.in_stan[0]}_rng({self._arguments('[i]')})"
        each = {"log_lik": self._density("[i]"), "y_rep": drawn}
        lines = [f"{name}[{place}] = {each[name]};" for name in names]
        return block("", [*self._opening, *block(f"for (i in 1:{self._seen.count})", lines)])

    def _density(self, index: str) -> str:
        suffix = "lpmf" if self._family.counts else "lpdf"
        return f"{self._family.in_stan[0]}_{suffix}(observed{index} | {self._arguments(index)})"

    def _arguments(self, index: str) -> str:
        return self._family.in_stan[1].format(
            mean=f"expected{index}",
            by_sd=f" * given_sd{index}" * self._sized,
            **{name: self._value(name) for name in self._family.example},
        )


def _counted(seen: Observations, output: int) -> bool:
    family = seen.problem.family_of(output)
    return family is not None and family.counts
