"""Each ready model finds its own fit, in any units, with no start and no prior."""

import numpy as np
import pytest
from scipy import signal, special
from scipy.integrate import odeint
from scipy.linalg import expm

import lagfit
from lagfit.models.catalogue import ready_models
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

exp, pi = np.exp, np.pi


def second_order(t, baseline, gain, tau, zeta, dead_time):
    fine = np.linspace(0, t[-1] / tau, 4000)
    response = signal.step(([1], [1, 2 * zeta, 1]), T=fine)[1]
    return baseline + gain * np.interp((t - dead_time) / tau, fine, response)


def baranyi(t, N0, Nmax, mu, lag):
    delayed = t + np.log(exp(-mu * t) + exp(-mu * lag) - exp(-mu * (t + lag))) / mu
    return N0 * exp(mu * delayed) / (1 + np.expm1(mu * delayed) * N0 / Nmax)


def binding(t, kon, koff, Rmax, conc, t_off):
    rate = kon * conc + koff
    bound = Rmax * kon * conc / rate * (1 - exp(-rate * np.minimum(t, t_off)))
    return np.where(t < t_off, bound, bound * exp(-koff * (t - t_off)))


def substrate(t, Vmax, Km, S0):
    return Km * special.lambertw(S0 / Km * exp((S0 - Vmax * t) / Km)).real


def two_compartment(t, CL, V1, Q, V2):
    rates = np.array([[-(CL + Q) / V1, Q / V2], [Q / V1, -Q / V2]])
    return np.array([expm(rates * x)[0, 0] for x in t]) / V1


def sir(t, beta, gamma, I0, N):
    def rates(x, _):
        return [-beta * x[0] * x[1], (beta * x[0] - gamma) * x[1]]

    return N * odeint(rates, [1, I0 / N], t, rtol=1e-10, atol=1e-12)[:, 1]


def phases(t, baseline, **terms):
    pairs = np.reshape(list(terms.values()), (-1, 2))
    return baseline + sum(size * exp(-t / tau) for size, tau in pairs)


# For times from 0 to 1 and values of about 1: an independent form of the curve, and each
# parameter's range and its powers of the units of time and of value. "s" may have either sign.
LEVEL, SIZE = (-2, 2, 0, 1), (0.7, 1.5, 0, 1, "s")
CURVES = {
    "exponential": (
        lambda t, baseline, amplitude, tau: baseline + amplitude * exp(-t / tau),
        {"baseline": LEVEL, "amplitude": SIZE, "tau": (0.01, 0.6, 1, 0)},
    ),
    "biexponential": (
        phases,
        {"baseline": LEVEL, "amplitude1": SIZE, "tau1": (0.01, 0.05, 1, 0)}
        | {"amplitude2": SIZE, "tau2": (0.15, 0.4, 1, 0)},
    ),
    "triexponential": (
        phases,
        {"baseline": LEVEL, "amplitude1": SIZE, "tau1": (0.006, 0.012, 1, 0)}
        | {"amplitude2": SIZE, "tau2": (0.04, 0.06, 1, 0)}
        | {"amplitude3": SIZE, "tau3": (0.2, 0.3, 1, 0)},
    ),
    "stretched_exponential": (
        lambda t, baseline, amplitude, tau, beta: baseline + amplitude * exp(-((t / tau) ** beta)),
        {"baseline": LEVEL, "amplitude": SIZE, "tau": (0.03, 0.3, 1, 0), "beta": (0.5, 1.5, 0, 0)},
    ),
    "line": (
        lambda t, intercept, slope: intercept + slope * t,
        {"intercept": LEVEL, "slope": (0.7, 1.5, -1, 1, "s")},
    ),
    "gompertz": (
        lambda t, baseline, amplitude, rate, t_mid: (
            baseline + amplitude * exp(-exp(rate * (t_mid - t)))
        ),
        {"baseline": LEVEL, "amplitude": SIZE, "rate": (6, 40, -1, 0), "t_mid": (0.2, 0.7, 1, 0)},
    ),
    "richards": (
        lambda t, baseline, amplitude, rate, t_mid, shape: (
            baseline + amplitude * (1 + shape * exp(rate * (t_mid - t))) ** (-1 / shape)
        ),
        {"baseline": LEVEL, "amplitude": SIZE, "rate": (12, 40, -1, 0)}
        | {"t_mid": (0.3, 0.6, 1, 0), "shape": (0.4, 3, 0, 0)},
    ),
    "baranyi": (
        baranyi,
        {
            "N0": (1e-3, 1e-2, 0, 1),
            "Nmax": (1, 3, 0, 1),
            "mu": (15, 30, -1, 0),
            "lag": (0.1, 0.3, 1, 0),
        },
    ),
    "hill": (
        lambda t, baseline, amplitude, t_half, n: baseline + amplitude * t**n / (t_half**n + t**n),
        {"baseline": LEVEL, "amplitude": SIZE, "t_half": (0.05, 0.5, 1, 0), "n": (1, 6, 0, 0)},
    ),
    "peak": (
        lambda t, baseline, height, centre, width: (
            baseline + height * exp(-0.5 * ((t - centre) / width) ** 2)
        ),
        {
            "baseline": LEVEL,
            "height": SIZE,
            "centre": (0.1, 0.9, 1, 0),
            "width": (0.005, 0.2, 1, 0),
        },
    ),
    "sine": (
        lambda t, baseline, amplitude, frequency, phase: (
            baseline + amplitude * np.sin(2 * pi * frequency * t + phase)
        ),
        {
            "baseline": LEVEL,
            "amplitude": SIZE[:4],
            "frequency": (0.8, 90, -1, 0),
            "phase": (-3, 3, 0, 0),
        },
    ),
    "damped_sine": (
        lambda t, baseline, amplitude, tau, frequency, phase: (
            baseline + amplitude * exp(-t / tau) * np.sin(2 * pi * frequency * t + phase)
        ),
        {"baseline": LEVEL, "amplitude": SIZE[:4], "tau": (0.08, 1, 1, 0)}
        | {"frequency": (3, 60, -1, 0), "phase": (-3, 3, 0, 0)},
    ),
    "one_site_binding": (
        binding,
        {"kon": (1e6, 2e7, -1, 0), "koff": (0.5, 4, -1, 0), "Rmax": SIZE}
        | {"conc": (5e-7, 1e-6, 0, 0), "t_off": (0.4, 0.6, 1, 0)},
    ),
    "michaelis_menten": (
        substrate,
        {"Vmax": (2.5, 6, -1, 1), "Km": (0.1, 0.8, 0, 1), "S0": (0.8, 1.3, 0, 1)},
    ),
    "first_order_plant": (
        lambda t, baseline, gain, tau, dead_time: (
            baseline + gain * (t > dead_time) * (1 - exp((dead_time - t) / tau))
        ),
        {"baseline": LEVEL, "gain": SIZE, "tau": (0.03, 0.4, 1, 0), "dead_time": (0.02, 0.4, 1, 0)},
    ),
    "second_order_plant": (
        second_order,
        {"baseline": LEVEL, "gain": SIZE, "tau": (0.02, 0.08, 1, 0)}
        | {"zeta": (0.15, 1.6, 0, 0), "dead_time": (0.05, 0.3, 1, 0)},
    ),
    "one_compartment": (
        lambda t, CL, V: exp(-CL / V * t) / V,
        {"CL": (1, 20, -1, -1), "V": (0.7, 1.5, 0, -1)},
    ),
    "one_compartment_oral": (
        lambda t, ka, ke, V: ka / V / (ka - ke) * (exp(-ke * t) - exp(-ka * t)),
        {"ka": (15, 80, -1, 0), "ke": (1, 6, -1, 0), "V": (0.7, 1.5, 0, -1)},
    ),
    "two_compartment": (
        two_compartment,
        {
            "CL": (4, 9, -1, -1),
            "V1": (0.7, 1.2, 0, -1),
            "Q": (10, 30, -1, -1),
            "V2": (1.5, 3, 0, -1),
        },
    ),
    "sir": (
        sir,
        {
            "beta": (25, 50, -1, 0),
            "gamma": (6, 12, -1, 0),
            "I0": (1e-3, 2e-2, 0, 1),
            "N": (2, 4, 0, 1),
        },
    ),
    "theis": (
        lambda t, T, S, Q, r: Q / (4 * pi * T) * special.exp1(r**2 * S / (4 * T * (t + 1e-300))),
        {
            "T": (0.2, 0.5, -1, -1),
            "S": (1e-6, 1e-4, 0, -1),
            "Q": (0.8, 1.2, -1, 0),
            "r": (20, 40, 0, 0),
        },
    ),
}
GIVEN = {"one_site_binding": ("conc", "t_off"), "theis": ("Q", "r")}


def synthetic(name, seed):
    """Data in random units, with the values that made them and the constants to give."""
    rng, (curve, ranges) = np.random.default_rng([seed, *name.encode()]), CURVES[name]
    second, unit = 10 ** rng.uniform(-9, 9, 2)
    plain, truth = {}, {}
    for key, (low, high, of_time, of_value, *signed) in ranges.items():
        x = exp(rng.uniform(*np.log([low, high]))) if low > 0 else rng.uniform(low, high)
        plain[key] = x * (rng.choice([-1, 1]) if signed else 1)
        truth[key] = plain[key] * second**of_time * unit**of_value
    t = np.linspace(0, 1, 400)
    y, noise = curve(t, **plain), 0.004 * rng.normal(size=len(t))
    if seed % 2 and name in ("michaelis_menten", "theis"):  # the product, and the change in head
        y = y[0] - y
    y = y * exp(5 * noise) if name == "baranyi" else y + noise
    settings = {key: truth.pop(key) for key in GIVEN.get(name, ())}
    return (t * second, y * unit), truth, settings


def test_every_ready_model_is_tested():
    assert CURVES.keys() == ready_models().keys()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", CURVES)
def test_each_finds_its_own_fit_in_any_units(name, seed):
    data, truth, settings = synthetic(name, seed)
    result = lagfit.fit(name, data, method="quick", noise="iid", settings=settings, draws=50)
    errors, best = result.parameters("iid")["sd"], result.summary["best_fit"]
    assert max(abs(best[key] - x) / errors[key] for key, x in truth.items()) < 4.5
    assert "unidentified" not in result.flags


@pytest.mark.parametrize("name", ["exponential", "peak", "damped_sine", "first_order_plant"])
def test_times_far_from_zero_change_nothing_but_places(name):
    (t, y), *_ = synthetic(name, 2)
    near, far = (prepare(name, (t + x, y), Options()) for x in (0, 1e4 * t[-1]))
    moved = {"centre": 1e4 * t[-1]}
    for key, value in near.starts.values.items():
        assert far.starts.values[key] - moved.get(key, 0) == pytest.approx(value, rel=2e-3, abs=0)
    assert not far.cautions


def test_a_printed_model_can_be_edited_and_fitted(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, listing, _ = cli("models")
    assert (status, len(listing.splitlines())) == (0, len(CURVES) + 4)
    text = cli("models", "exponential")[1]
    edited = text.replace("baseline + ", "baseline + drift * t + ")
    (tmp_path / "mine.toml").write_text(edited.replace("[parameters]", "[parameters]\ndrift = {}"))
    values = ["--param", "drift=3", "--param", "tau=1.5"]
    assert cli("simulate", "mine.toml", *values, "--out", "data.csv")[0] == 0
    assert cli("fit", "mine.toml", "data.csv", "--method", "quick", "--out", "fit")[0] == 0
    best = lagfit.load("fit").summary["best_fit"]
    assert (best["drift"], best["tau"]) == pytest.approx((3, 1.5), rel=0.1)
    assert "did you mean 'exponential'" in cli("models", "exponental")[2]
    assert "--param drift=VALUE" in cli("simulate", "mine.toml")[2]


def test_each_simulates_as_it_stands():
    for name in CURVES.keys() - GIVEN.keys():
        assert np.isfinite(lagfit.simulate(name)["y"]).all()
