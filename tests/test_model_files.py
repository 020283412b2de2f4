import math
import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import lagfit
from lagfit.models.codegen.program import signal_program
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

FAST = {"engine": "embedded", "search": "lazy"}
DECAY = """
[parameters]
k = { prior = "lognormal(0, 1)" }
[states]
x = { initial = "1", rate = "-k * x" }
[outputs]
y = "x"
"""


def clean(model, values=(), **options):
    return lagfit.simulate(model, {**dict(values), "sigma": 0}, **options)


@pytest.mark.parametrize(
    ("name", "noise"),
    [
        ("sir", "ar1"),
        ("lotka_volterra", "prey=ar1,predators=iid"),
        ("two_compartment", "car1"),
        ("enzyme", "ar1"),
    ],
)
@pytest.mark.long
def test_each_example_recovers_its_parameters(name, noise, examples):
    truth = pd.Series(tomllib.loads((examples / "truth.toml").read_text())[name]["parameters"])
    files, asked = (examples / f"{name}.{kind}" for kind in ("toml", "csv")), noise
    if name == "lotka_volterra":  # auto chooses for each output
        asked, noise = "auto", "prey=ar1+slow,predators=iid+slow"
    result = lagfit.fit(*files, noise=asked, draws=300, **FAST)
    found = result.parameters().loc[truth.index]
    assert (result.selected, result.converged, result.summary["synthetic"]) == (noise, True, True)
    assert (np.abs(found["median"] - truth) < 3 * found["sd"]).all()
    np.testing.assert_allclose(result.table()["vir"], result.table()["vir_theory"], rtol=0.45)
    assert any("stiff" in note for note in result.summary["notes"]) == (name == "enzyme")


@pytest.mark.parametrize("method", ["rk45", "bdf"])
def test_sir_against_scipy(method, examples):
    def rate(t, x):
        return [-0.8 * x[0] * x[1] / 500, 0.8 * x[0] * x[1] / 500 - 0.25 * x[1]]

    ours = clean(
        examples / "sir.toml",
        {"beta": 0.8, "gamma": 0.25},
        times="0:40:81",
        settings={"method": method, "N": 500},
    )
    expected = solve_ivp(rate, (0, 40), [495, 5], t_eval=ours["time"], rtol=1e-11, atol=1e-11).y[1]
    np.testing.assert_allclose(ours["infected"], expected, rtol=1e-5)


def test_inputs_from_a_table_and_from_columns():
    model = lagfit.Model(
        parameters={"a": "normal(1, 1)"},
        time={"start": -1},
        inputs={
            "pulse": {"table": [[0.2, 1e4], [0.2001, 0], [2, 0, 4], [3, 1]]},
            "held": "Dose",
            "joined": {"column": "Dose", "between": "linear"},
        },
        states={
            name: {"initial": "a - 1", "rate": name[1:]} for name in ("Ipulse", "Iheld", "Ijoined")
        },
        outputs={"p": "Ipulse", "h": "Iheld", "j": "Ijoined", "now": "held + pulse"},
    )
    design = pd.DataFrame({"time": [-1, 0, 1, 2, 2.5, 4], "Dose": [0, 2, np.nan, 4, 4, 1]})
    ours = clean(model, {"a": 1}, at=design)
    np.testing.assert_allclose(
        ours["p"], [0, 0, 1, 1, 1.5, 4], atol=1e-6
    )  # a solver would step over the pulse
    np.testing.assert_allclose(ours["h"], [0, 0, 2, 4, 6, 12], atol=1e-6)
    np.testing.assert_allclose(ours["j"], [0, 1, 3.5, 7, 9, 12.75], atol=1e-6)
    np.testing.assert_allclose(ours["now"], [0, 2, 2, 4, 6, 2])


EXPRESSIONS = {
    "1/2 + 7/2*t": lambda t, a: 0.5 + 3.5 * t,
    "-a^2 + 2^3^2 + t**-1": lambda t, a: -(a**2) + 512 + 1 / t,
    "a / t * t / a / t - (t - a) - -t": lambda t, a: 1 / t + a,
    "(a / t) * t * (t / 2) / (t * t)": lambda t, a: a / t / 2,
    "a^t * exp(-t) + sin(pi() * t) + e()": lambda t, a: (
        a**t * math.exp(-t) + math.sin(math.pi * t) + math.e
    ),
    "a": lambda t, a: a,
}
CONDITIONS = {
    "t > 1 && !(t >= 2) ? a : t < 1 || a == 0 ? 0 : 1": lambda t, a: (
        a if 1 < t < 2 else float(t >= 1)
    ),
    "(t > 1) / ((t > 0) + (a > 0))": lambda t, a: (t > 1) / 2,
    "abs(t - a) + max(t, 2) + step(t - 1.1)": lambda t, a: abs(t - a) + max(t, 2) + (t >= 1.1),
}


@pytest.mark.parametrize(
    "group", [EXPRESSIONS, CONDITIONS], ids=["whole vectors", "one time after another"]
)
def test_expressions_mean_what_they_mean_in_stan(group):
    model = lagfit.Model(
        parameters={"a": "normal(0, 1)"}, outputs={f"y{i}": text for i, text in enumerate(group)}
    )
    ours = clean(model, {"a": 1.3}, times="0.25:3:12")
    for i, function in enumerate(group.values()):
        np.testing.assert_allclose(
            ours[f"y{i}"], [function(t, 1.3) for t in ours["time"]], atol=1e-12
        )


def test_random_arithmetic_agrees_with_python():
    def expression(depth):
        if depth == 0:
            return rng.choice(["t", "a", "2", "0.5"])
        parts = [
            rng.choice(["{}", "({})", "-({})"]).format(expression(rng.integers(depth)))
            for _ in range(3)
        ]
        return "{} {} {} {} {}".format(
            parts[0], rng.choice(list("+-*/")), parts[1], rng.choice(list("+*/")), parts[2]
        )

    rng, t = np.random.default_rng(0), np.linspace(3.1, 3.9, 5)
    texts = [expression(3) for _ in range(25)]
    ours = clean(
        lagfit.Model(
            parameters={"a": "normal(0, 1)"}, outputs={f"y{i}": x for i, x in enumerate(texts)}
        ),
        {"a": 1.37},
        times=t,
    )
    for i, text in enumerate(texts):
        np.testing.assert_allclose(
            ours[f"y{i}"], eval(text, {"t": t, "a": 1.37}) + 0 * t, rtol=1e-9, atol=1e-12
        )


def test_names_never_collide(tmp_path):
    truth = {"lambda": 0.5, "sigma": 2.0, "rho": 1.0, "chain": 0.3}
    model = lagfit.Model(
        parameters=dict.fromkeys(truth, "lognormal(0, 1)"),
        constants={"N": 3, "prior_sigma": 0, "exp": 0},
        expressions={"target": "lambda * data + signal", "signal": "prior_sigma + exp"},
        states={"data": {"initial": "sigma", "rate": "-target"}},
        outputs={"data": "N * data + rho + chain * sin(t)"},
    )
    data = lagfit.simulate(
        model, truth | {"noise_sigma": 0.05, "noise_rho": 0.7}, times="0:12:300", noise="ar1"
    )
    lagfit.fit(model, data, tmp_path, noise="ar1", draws=400, **FAST)
    result = lagfit.load(tmp_path)
    expected = pd.Series(truth | {"noise_sigma": 0.05, "noise_rho": 0.7})
    found = result.parameters().loc[expected.index]
    assert (np.abs(found["median"] - expected) < 3.5 * found["sd"]).all()
    assert set(result.arrays["ar1"].draws) == set(expected.index)


def test_a_users_stan_function_may_have_any_of_lagfits_names():
    code = "vector growth(data vector t, real k) { real digit = 2; return digit * exp(k * t); }"
    model = lagfit.Model(
        parameters={"k": "normal(0, 1)"},
        stan={"code": code, "function": "growth"},
        outputs={"y": {}},
    )
    data = lagfit.simulate(model, {"k": 0.5, "sigma": 0}, times="0:2:5")
    np.testing.assert_allclose(data["y"], 2 * np.exp(0.5 * data["time"]))


def test_replicates_narrow_the_intervals():
    model = lagfit.Model(**tomllib.loads(DECAY))
    data = lagfit.simulate(
        model, {"k": 0.7, "sigma": 0.01, "rho": 0.5}, times="0:5:200", noise="ar1", replicates=4
    )
    one, four = (
        lagfit.fit(model, d, noise="ar1", **FAST).parameters().loc["k", "sd"]
        for d in (data[:200], data)
    )
    assert one / four == pytest.approx(2, rel=0.25)


def test_a_loose_solver_is_tightened():
    model = lagfit.Model(**tomllib.loads(DECAY), solver={"relative_tolerance": 0.01})
    time = np.linspace(0, 8, 100)
    y = np.exp(-0.7 * time) + 1e-6 * np.random.default_rng(0).normal(size=100)
    result = lagfit.fit(model, (time, y), noise="iid", **FAST)
    found = result.parameters()
    assert any("tightened" in note for note in result.summary["notes"])
    assert abs(found.loc["k", "median"] - 0.7) < 3 * found.loc["k", "sd"]
    assert found.loc["sigma", "median"] == pytest.approx(1e-6, rel=0.2)


def test_parameters_that_say_little_are_named():
    model = lagfit.Model(
        parameters={
            "a": "lognormal(0, 0.5)",
            "b": "lognormal(0, 0.5)",
            "floor": {"lower": 0, "upper": 1},
            "pushed": "normal(0, 0.1)",
            "fine": "normal(0, 5)",
        },
        outputs={"y": "a * b * t + floor * sin(3 * t) + pushed * cos(2 * t) + fine"},
    )
    time = np.linspace(0, 10, 300)
    y = (
        2 * time
        - 0.03 * np.sin(3 * time)
        + np.cos(2 * time)
        + 1
        + 0.1 * np.random.default_rng(0).normal(size=300)
    )
    warnings = " | ".join(lagfit.fit(model, (time, y), noise="iid", attempts=1, **FAST).warnings)
    assert "cannot identify a, b:" in warnings
    assert "floor presses against its bound of 0" in warnings
    assert "pushed presses against its prior" in warnings
    assert "fine presses" not in warnings


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"x"\n', '"log(-1 - x)"\n', "returns NaN"),
        ('"x"\n', '{ value = "x - 1", scale = "log" }\n', "log scale that is not positive"),
        ('"-k * x"', '"1e3 * (1 + k) * x^2"', "solver fails|returns NaN"),
        ('"-k * x"', '"sqrt(-k) * x"', "solver fails|returns NaN"),
    ],
)
def test_a_hopeless_model_ends_with_the_cause(old, new, cause, capfd):
    model = lagfit.Model(**tomllib.loads(DECAY.replace(old, new)))
    with pytest.raises(lagfit.InputError, match=cause):
        lagfit.fit(model, (np.arange(30.0), 2 + np.sin(np.arange(30))), **FAST)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-k * x", "-kk * x", r"states\.x\.rate: unknown symbol 'kk'; did you mean 'k'"),
        ("-k * x", "-k x", r"states\.x\.rate: found 'x'"),
        ("-k * x", "k(x)", "to multiply"),
        ("-k * x", "x; target += 1", "';' cannot be part"),
        ("-k * x", "x // }", "cannot be part"),
        ("-k * x", "normal_rng(0, 1)", "unknown function"),
        ("-k * x", "exp(x, k)", "takes 1"),
        ("-k * x", "(x", "found the end"),
        ("-k * x", "(" * 500 + "x" + ")" * 500, "nests over 40"),
        ("-k * x", "-" * 900 + "x", "nests over 40"),
        ("-k * x", "x + " * 2000 + "x", "over 5000 characters"),
        ('initial = "1"', 'initial = "x"', "which varies"),
        ('initial = "1", ', "", "needs both parts"),
        ("lognormal(0, 1)", "lognormal(0, -1)", "positive"),
        ("lognormal(0, 1)", "lognorm(0, 1)", "did you mean 'lognormal'"),
        ('1)" }\n[states]', '1)", upper = -1 }\n[states]', "no weight"),
        ("prior =", "piror =", "did you mean 'prior'"),
        ("[states]", "[state]", "did you mean 'states'"),
        ("[states]", '[expressions]\na = "b"\nb = "a"\n[states]', "in a circle"),
        ("[states]", "[constants]\nk = 1\n[states]", "already stands for"),
        ("[states]", '[constants]\n"a; b" = 1\n[states]', "cannot be a name"),
        ("[states]", "[inputs]\nu = { table = [[1, 0], [0, 1]] }\n[states]", "do not increase"),
        ('y = "x"', '"y */ z" = "x"', "not plain"),
        ('y = "x"', "y = x", "not valid TOML"),
    ],
)
def test_mistakes_name_their_place(old, new, message, tmp_path):
    (tmp_path / "m.toml").write_text(DECAY.replace(old, new))
    with pytest.raises(lagfit.InputError, match=message):
        lagfit.Model.from_file(tmp_path / "m.toml")


def test_bounds_follow_from_the_prior():
    given = {
        "a": "normal(0, 1)",
        "b": "gamma(2, 1)",
        "c": "beta(2, 2)",
        "d": {"prior": "gamma(2, 1)", "upper": 3},
    }
    priors = [
        p.prior for p in lagfit.Model(parameters=given, outputs={"y": "a"}).parameters.values()
    ]
    assert [(p.lower, p.upper) for p in priors] == [(-np.inf, np.inf), (0, np.inf), (0, 1), (0, 3)]


def test_the_log_scale_refuses_zero():
    model = lagfit.Model(
        parameters={"a": "gamma(2, 1)"}, outputs={"y": {"value": "a", "scale": "log"}}
    )
    with pytest.raises(lagfit.InputError, match="is 0 at time 0"):
        lagfit.fit(model, (np.arange(20.0), np.arange(20.0)))


def test_a_mistake_in_a_stan_function_is_one_line():
    stan = {"function": "f", "code": "vector f(vector t, real a) { return b * t; }"}
    with pytest.raises(lagfit.InputError, match=r"""^[^\n]*["']b["'] not in scope[^\n]*$"""):
        clean(
            lagfit.Model(parameters={"a": "normal(0, 1)"}, stan=stan, outputs={"y": {}}),
            times="0:1:5",
        )


def test_the_program_reads_like_the_model(examples):
    program = signal_program(prepare(examples / "sir.toml", examples / "sir.csv", Options())).code
    assert "rate[2] = beta_ * S_ * I_ / N_ - gamma_ * I_; // I" in program
    assert "#include" not in program
