"""The effective sample size in the tails of a distribution (Vehtari et al. 2021)."""

import numpy as np

from lagfit.numerics.arrays import Floats


def tail_ess(draws: Floats) -> float:
    """The lesser ESS of the 5% and 95% quantiles, from draws that are (chains, draws).

    Stan's code gives up where half a chain never visits a tail, which is when it matters most.
    """
    half = draws.shape[1] // 2
    if half < 3 or not np.isfinite(draws).all():
        return np.nan
    halves = np.vstack([draws[:, :half], draws[:, -half:]])
    return min(_ess(1.0 * (halves <= edge)) for edge in np.quantile(draws, [0.05, 0.95]))


def _ess(chains: Floats) -> float:
    """Autocorrelations are summed in pairs, while those fall and stay positive (Geyer 1992)."""
    if not np.ptp(chains):
        return float(chains.size)
    n, means = chains.shape[1], chains.mean(axis=1)
    power = np.abs(np.fft.rfft(chains - means[:, None], 2 * n)) ** 2
    covariance = np.fft.irfft(power.mean(axis=0))[:n] / n
    within, total = covariance[0] * n / (n - 1), covariance[0] + means.var(ddof=1)
    correlation = np.append(1, 1 - (within - covariance[1:]) / total)
    pairs = correlation[: (n - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    kept = int(np.argmax(np.append(pairs[:-1] <= 0, True)))
    time = 2 * np.minimum.accumulate(pairs[:kept]).sum() - 1 + max(correlation[2 * kept], 0)
    return float(chains.size / max(time, 1 / np.log10(chains.size)))
