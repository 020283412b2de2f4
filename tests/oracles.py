"""Slow and plain ways to get the numbers that lagfit gets quickly. None of them uses lagfit."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import eigh, toeplitz
from scipy.stats import multivariate_normal, norm
from statsmodels.tsa.arima_process import arma_acovf
from statsmodels.tsa.statespace.sarimax import SARIMAX


def arma_covariance(ar, ma, sigma, step):
    acov = arma_acovf(np.r_[1, -np.asarray(ar)], np.r_[1, ma], max(step[-1] + 1, 12), sigma**2)
    return toeplitz(acov)[np.ix_(step, step)]


def car1_covariance(rho, white, sigma, time):
    correlation = rho ** np.abs(np.subtract.outer(time, time))
    return sigma**2 / (1 - rho**2) * ((1 - white) * correlation + white * np.eye(len(time)))


def with_slow_noise(fast, time, crossover, knee, slope, span=None):
    """The covariance of noise/terms/slow.py, from that of the fast noise."""
    knots = np.unique(np.r_[time[:: int(np.ceil(np.sqrt(len(time)) / 2))], time[-1]])
    hats = np.column_stack([np.interp(time, knots, unit) for unit in np.eye(len(knots))])
    slopes = np.diff(np.eye(len(knots)), axis=0) / np.diff(knots)[:, None]
    mean_square_slope = slopes.T @ (np.diff(knots)[:, None] * slopes) / np.ptp(time)
    omega_squared, shapes = eigh(mean_square_slope, hats.T @ hats / len(time))
    cycles = np.sqrt(np.abs(omega_squared)) / (2 * np.pi) * (span or np.ptp(time))
    gain = (crossover**2 / (knee**2 + np.maximum(cycles, 0.25) ** 2)) ** (slope / 2)
    coloured = np.linalg.cholesky(fast) @ hats @ shapes / np.sqrt(len(time))
    return fast + (coloured * gain) @ coloured.T


def growing_size(signal, data, floor, power, step, sigma):
    grown = (1 - floor**2) * (signal**2 / np.mean(data**2)) ** power
    return np.sqrt(sigma**2 * (floor**2 + grown) + step**2 / 12) / sigma


def dense_log_likelihood(e, covariance):
    return multivariate_normal(cov=covariance).logpdf(e)


def arima_log_likelihood(e, step, ar, d, ma, sigma):
    """By a dense normal; with d > 0, given the first d neighbouring samples."""
    if d == 0:
        return dense_log_likelihood(e, arma_covariance(ar, ma, sigma, step))
    last = d - 1 if d == 1 else int(np.argmax(np.diff(step) == 1)) + 1
    ahead = step[last + 1 :] - step[last]
    mean = e[last] + (d == 2) * (e[last] - e[last - 1]) * ahead
    summing = np.linalg.matrix_power(np.tril(np.ones((ahead[-1], ahead[-1]))), d)[ahead - 1]
    root = np.linalg.qr(
        (summing @ np.linalg.cholesky(arma_covariance(ar, ma, sigma, np.arange(ahead[-1])))).T
    )[1].T
    white = np.linalg.solve(root, e[last + 1 :] - mean)
    return norm.logpdf(white).sum() - np.log(np.abs(np.diag(root))).sum()


def statsmodels_log_likelihood(e, step, ar, ma, sigma):
    filled = np.full(step[-1] + 1, np.nan)
    filled[step] = e
    model = SARIMAX(filled, order=(len(ar), 0, len(ma)), tolerance=0)
    model.ssm.tolerance = 0  # never switch to the steady state
    return model.loglike(np.r_[ar, ma, sigma**2])


def conditional_log_likelihood(e, step, ar, ma, sigma):
    """The paper's recursion, begun afresh after each gap."""
    total = 0.0
    for run in np.split(e, np.flatnonzero(np.diff(step) > 1) + 1):
        v = np.zeros(len(run))
        for t in range(len(ar) + len(ma), len(run)):
            v[t] = run[t] - sum(a * run[t - 1 - i] for i, a in enumerate(ar))
            v[t] -= sum(b * v[t - 1 - i] for i, b in enumerate(ma))
            total += norm.logpdf(v[t], scale=sigma)
    return total


def logistic_jacobian(time, r=0.5, kappa=50.0, x0=1.0):
    def curve(r, kappa, x0):
        return kappa / (1 + (kappa / x0 - 1) * np.exp(-r * time))

    return np.column_stack(
        [curve(*(np.array([r, kappa, x0]) + 1e-30j * unit)).imag / 1e-30 for unit in np.eye(3)]
    )


def herg_current(p, segments, time, e_k):
    """`segments` has rows of start, end, first and last voltage, in seconds and volts."""

    def rate(t, x, start, end, first, last):
        v = first + (last - first) * (t - start) / (end - start)
        k1, k2 = p["p1"] * np.exp(p["p2"] * v), p["p3"] * np.exp(-p["p4"] * v)
        k3, k4 = p["p5"] * np.exp(p["p6"] * v), p["p7"] * np.exp(-p["p8"] * v)
        return [k1 * (1 - x[0]) - k2 * x[0], k4 * (1 - x[1]) - k3 * x[1]]

    state, current = [0, 1], np.full(len(time), np.nan)
    for row in [(-100, 0, segments[0][2], segments[0][2]), *segments]:
        start, end, first, last = row
        path = solve_ivp(
            rate, (start, end), state, "LSODA", dense_output=True, args=row, rtol=1e-10, atol=1e-13
        )
        inside = (time >= start - 1e-9) & (time < end - 1e-9)
        if inside.any():
            voltage = first + (last - first) * (time[inside] - start) / (end - start)
            current[inside] = p["g_kr"] * path.sol(time[inside]).prod(axis=0) * (voltage - e_k)
        state = path.y[:, -1]
    return current


def voltammetry_current(p, scan_rate, duration, steps):
    """Finite differences on an expanding grid, BDF2 in time, and Newton's method at the electrode.

    The other constants are the paper's. Returns the times and the current in uA.
    """
    diffusion, area, f = 7.2e-6, 0.07, 96485.3328959 / (8.314459848 * 297)
    charge, h = 96485.3328959 * area * 1e-6, duration / steps
    width = 0.05 * np.sqrt(diffusion * h) * 1.03 ** np.arange(340)
    width = width[np.cumsum(width) < 7 * np.sqrt(diffusion * duration)]
    volume = (width + np.r_[0, width[:-1]]) / 2
    link = diffusion / width
    stiffness = np.diag(link + np.r_[0, link[:-1]]) - np.diag(link[:-1], 1) - np.diag(link[:-1], -1)
    inverse = np.linalg.inv(np.diag(1.5 * volume / h) + stiffness)
    time = h * np.arange(1, steps + 1)
    applied = (
        -0.1 + np.abs(scan_rate * time - 0.6) + 0.08 * np.sin(2 * np.pi * p["frequency"] * time)
    )
    capacitance, resistance, alpha = p["c_dl"] * area, p["r_u"], p["alpha"]
    product, earlier = np.zeros((2, len(width)))  # the share of B at each node
    potential = before = 0.5
    current = np.empty(steps)
    for i in range(steps):
        free = inverse @ (volume * (2 * product - 0.5 * earlier) / h)
        memory, e = (2 * potential - 0.5 * before) / h, potential

        def solve(e, free=free, memory=memory):
            forward = p["k0"] * np.exp(-alpha * f * (e - p["e0"]))
            both = forward + p["k0"] * np.exp((1 - alpha) * f * (e - p["e0"]))
            flux = (forward - both * free[0]) / (1 + both * inverse[0, 0])
            return flux, capacitance * (1.5 * e / h - memory) - charge * flux

        for _ in range(50):
            mismatch = e + 1e-30j + resistance * solve(e + 1e-30j)[1] - applied[i]
            e -= mismatch.real / (mismatch.imag / 1e-30)
            if abs(mismatch.real) < 1e-10:
                break
        flux, current[i] = solve(e)
        earlier, product, before, potential = product, free + flux * inverse[:, 0], potential, e
    return time, 1e6 * current
