"""What a user writes stays text in a program, and a message names the true cause."""

import numpy as np
import pandas as pd
import pytest

import lagfit
from lagfit.inference.embedded import Density
from lagfit.models.codegen.program import compose
from lagfit.models.codegen.text import as_comment, commented, without_comments
from lagfit.models.posterior import Posterior
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

PIECES = [
    *"\n\r\t\v\f\0\x1b\x1c\x85\u2028\u00a0\u202e\ud800\u00b5 */\\\"'#;{}",
    *("*/", "/*", "//", "\r\n", "\n#include x", "\n  real stray;", "per hour " * 12, "x" * 120),
]
TIME = np.linspace(0, 10, 50)
VALUES = np.exp(-0.3 * TIME) + 0.01 * np.random.default_rng(0).normal(size=50)
RATE = {"k": "lognormal(0, 1)"}
DECAY = lagfit.Model(parameters=RATE, outputs={"y": "exp(-k * t)"})


def texts(count):
    rng = np.random.default_rng(0)
    for _ in range(count):
        yield "".join(PIECES[i] for i in rng.integers(len(PIECES), size=rng.integers(1, 9)))


def test_any_text_stays_inside_a_comment_of_either_kind():
    for text in texts(3000):
        for code in (commented("real x;", text), f"/* {as_comment(text)} */ real x;"):
            assert without_comments(code).split() == ["real", "x;"]
            assert code.replace("\n", "").isprintable()
    assert as_comment("\u00b5mol/(L*h)\n at 37 C") == "\u00b5mol/(L*h) at 37 C"


def with_text_everywhere(text):
    model = lagfit.Model(
        name=text,
        parameters={"k": {"prior": "lognormal(0, 1)", "unit": text, "spread": True}},
        constants={"c": {"column": f"c{text}c"}},
        outputs={"y": {"value": "c * exp(-k * t)"}},
        derived={"twice": {"value": "2 * k", "unit": text}},
    )
    labels = np.where(np.arange(50) % 2, f"a{text}a", "b")
    table = pd.DataFrame({"time": TIME, "y": VALUES, "experiment": labels, f"c{text}c": 1.0})
    return Posterior.iid(prepare(model, table, Options()))


def with_units_in_the_header(text):
    table = pd.DataFrame({f"time (a{text}a)": TIME, f"y (a{text}a)": 2 - VALUES})
    return Posterior.iid(prepare("logistic", table, Options()))


@pytest.mark.parametrize("posterior_of", [with_text_everywhere, with_units_in_the_header])
def test_no_text_changes_the_code_of_a_program(posterior_of):
    plain = posterior_of("plain")
    for text in texts(40):
        posterior = posterior_of(text)
        programs = [compose(each, literal=True).code for each in (posterior, plain)]
        ours, theirs = (without_comments(code).split() for code in programs)
        assert ours == theirs
    z = np.full(len(plain.labels), 0.1)
    worst = posterior_of("".join(PIECES))  # and Stan itself agrees on what is a comment
    assert Density(worst)(z)[0] == Density(plain)(z)[0] > -np.inf


def test_a_closed_form_is_far_from_its_start_only_until_it_says_where_that_is():
    def cautions(formula, **more):
        model = lagfit.Model(parameters=RATE, outputs={"y": formula}, **more)
        return [each.text for each in prepare(model, (1.7e9 + TIME, VALUES), Options()).cautions]

    (warning,) = cautions("exp(-k * t)")
    assert "subtract the start from t in the model and give it as start in [time]" in warning
    assert cautions("exp(-k * (t - 1.7e9))", time={"start": 1.7e9}) == []


@pytest.mark.long
def test_each_cure_for_an_export_of_censored_values_works(tmp_path):
    options = {"noise": "ar1", "lower_limit": 0.08, "threads": 1, "engine": "embedded"}
    with pytest.raises(lagfit.InputError, match="censored values; leave out --generate") as caught:
        lagfit.export(DECAY, (TIME, VALUES), tmp_path, generate="log_lik", **options)
    assert "--noise" not in str(caught.value)
    assert "censored" in lagfit.export(DECAY, (TIME, VALUES), tmp_path, **options).read_text()
    gaps = {"beyond_limit": "gap", "generate": "log_lik"}
    assert (
        "log_lik" in lagfit.export(DECAY, (TIME, VALUES), tmp_path, **gaps, **options).read_text()
    )
    draws = lagfit.fit(DECAY, (TIME, VALUES), draws=200, **options).to_arviz()
    assert draws.log_likelihood["y"].shape[-1] == np.sum(VALUES > 0.08)


@pytest.mark.parametrize("space", "\u00a0\u2009\u202f\u3000")
def test_any_space_in_an_expression_is_a_space(space):
    model = lagfit.Model(parameters=RATE, outputs={"y": f"exp(-k{space}* t){space}+ 1{space}"})
    made = lagfit.simulate(model, {"k": 2, "sigma": 0}, times=TIME)
    np.testing.assert_allclose(made["y"], np.exp(-2 * TIME) + 1)


@pytest.mark.parametrize(
    ("written", "said", "cured"),
    [
        ('y = "1 \u2212 k"', r"\(minus sign\) cannot be part of an expression; write -", "-"),
        ('y = "k\u00b2"', r"\(superscript two\).*write \^2", "^2"),
        ('y = "k\u200b + 1"', r"\(zero width space\).*remove it", ""),
        ('y = "2 * \u03ba"', r"\(greek small letter kappa\).*ASCII letters", "k"),
        ('y\u00a0= "k"', r"not valid TOML.*\(no-break space\) there", " "),
        ("y = \u201ck\u201c", r"not valid TOML.*\(left double quotation mark\) there", '"'),
    ],
)
def test_a_character_that_looks_like_another_is_named(written, said, cured, tmp_path):
    path, opening = tmp_path / "m.toml", '[parameters]\nk = "lognormal(0, 1)"\n[outputs]\n'
    path.write_text(opening + written, encoding="utf-8")
    with pytest.raises(lagfit.InputError, match=said):
        lagfit.Model.from_file(path)
    path.write_text(opening + "".join(c if c.isascii() else cured for c in written))
    assert lagfit.Model.from_file(path).outputs["y"].value.names == {"k"}
