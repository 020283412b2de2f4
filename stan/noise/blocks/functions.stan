#include priors.stan
#include noise/functions.stan

/** Number of priors whose bounds differ: those of the coefficients to be estimated. */
int count_free(data array[] vector priors, int n_coef) {
  int n_free = 0;
  for (i in 1:n_coef) {
    if (priors[i][1] != priors[i][2]) n_free += 1;
  }
  return n_free;
}

/** The digit of noise_kind in the given place: 1 for the fast noise, 10, 100 or 1000. */
int digit(int kind, int place) {
  return (kind %/% place) % 10;
}

/** Number of values of the slow coefficients that a sum runs over. */
int n_spectra() {
  return 512;
}

/** Number of processes whose slow coefficients are summed over. */
int count_summed(array[] int noise_kind) {
  int count = 0;
  for (k in 1:size(noise_kind)) count += digit(noise_kind[k], 10) == 2;
  return count;
}

/** Number of processes whose size the model gives. */
int count_modelled(array[] int noise_kind) {
  int count = 0;
  for (k in 1:size(noise_kind)) count += digit(noise_kind[k], 1000) == 3;
  return count;
}

/** Number of processes that are not independent from sample to sample. */
int count_correlated(array[] int noise_kind, array[] int p, array[] int d, array[] int q) {
  int count = 0;
  for (k in 1:size(p)) count += noise_kind[k] % 100 != 1 || p[k] + d[k] + q[k] > 0;
  return count;
}

/** Number of waves of all the series that have slow noise, or the most that one of them has. */
int count_all_waves(array[] int series_size, array[] int series_noise, array[] int noise_kind,
                    int most) {
  int count = 0;
  for (s in 1:size(series_size)) {
    int n_waves_here = digit(noise_kind[series_noise[s]], 10) > 0 ? count_waves(series_size[s]) : 0;
    count = most ? (n_waves_here > count ? n_waves_here : count) : count + n_waves_here;
  }
  return count;
}

/** The MA coefficients, from a process's coefficients in the order of prior_coef. */
vector ma_coefficients(vector coef, int p, int q) {
  vector[q] pacf = -tail(head(coef, p + q), q);
  return -pacf_to_ar(pacf);
}

/** Minus infinity with several roots all but on the unit circle, where no digit is correct. */
real roots_guard(vector coef, int p, int q) {
  real room = p + q > 1 ? sum(log1m(square(head(coef, p + q)))) : 0.0;
  return room > log(1e-20) ? 0.0 : negative_infinity();
}

/** The filter of any stationary fast noise, with the whitened values. See noise_lpdf. */
vector fast_filter(vector e, int kind, int p, int q, vector coef, array[] int run_start,
                   array[] int run_gap, vector spacing) {
  if (kind == 3) {
    return car1_filter(e, coef[1], spacing);
  } else if (kind == 4) {
    return car1_white_filter(e, coef[1], coef[2], spacing);
  } else {
    vector[p] ar_pacf = head(coef, p);
    vector[p] rho = pacf_to_ar(ar_pacf);
    vector[q] phi = ma_coefficients(coef, p, q);
    return arma_filter(e, rho, phi, run_start, run_gap);
  }
}

/**
 * Log likelihood of one series' residuals under fast noise alone: noise_kind 1 to 4.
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
    vector[p] rho = pacf_to_ar(ar_pacf);
    vector[q] phi = ma_coefficients(coef, p, q);
    vector[rows(e)] driftless = e;
    if (kind == 2) driftless -= coef[p + q + 1] * grid_steps(run_start, run_gap, rows(e));
    if (exact == 1 || p + d + q == 0) {
      return roots_guard(coef, p, q) + arima_lpdf(driftless | rho, d, phi, sigma, run_start, run_gap);
    } else {
      return arima_conditional_lpdf(driftless | rho, d, phi, sigma, run_start);
    }
  }
}
