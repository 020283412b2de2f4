#include priors.stan
#include noise/functions.stan

/** Number of priors whose bounds differ: those of the coefficients to be estimated. */
int count_free(data array[] vector priors) {
  int n_free = 0;
  for (i in 1:size(priors)) {
    if (priors[i][1] != priors[i][2]) n_free += 1;
  }
  return n_free;
}

/**
 * Log likelihood of one series' residuals under any noise process of the data block.
 *
 * @param coef The process's coefficients, in the order of prior_coef
 * @param spacing The intervals between the samples, in units of noise_interval
 */
real noise_lpdf(vector e, int kind, int p, int d, int q, int exact, vector coef, real sigma,
                array[] int run_start, array[] int run_gap, vector spacing) {
  if (kind == 3) {
    return car1_lpdf(e | coef[1], sigma, spacing);
  } else if (kind == 4) {
    return car1_white_lpdf(e | coef[1], coef[2], sigma, spacing);
  } else {
    vector[p] ar_pacf = head(coef, p);
    vector[q] ma_pacf = -tail(head(coef, p + q), q);
    vector[p] rho = pacf_to_ar(ar_pacf);
    vector[q] phi = -pacf_to_ar(ma_pacf);
    vector[rows(e)] driftless = e;
    if (kind == 2) driftless -= coef[p + q + 1] * grid_steps(run_start, run_gap, rows(e));
    if (exact == 1 || p + d + q == 0) {
      // With several roots all but on the unit circle, the filter has no correct digit left.
      real room = p + q > 1 ? sum(log1m(square(head(coef, p + q)))) : 0.0;
      real guard = room > log(1e-20) ? 0.0 : negative_infinity();
      return guard + arima_lpdf(driftless | rho, d, phi, sigma, run_start, run_gap);
    } else {
      return arima_conditional_lpdf(driftless | rho, d, phi, sigma, run_start);
    }
  }
}
