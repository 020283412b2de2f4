// The noise priors and the likelihood. Needs `signal`, the model's value at each of t.
{
  vector[N] expected = n_series > 1 ? signal[y_index] : signal;
  vector[N] residual = y_value - expected;
  // One spare element: older versions of Stan refuse even an empty segment past the end.
  vector[n_coef + 1] all_coef = append_row(coef_fixed, 0);
  matrix[n_summed, n_noise] by_spectrum = log_weight;
  for (i in 1:n_free) {
    all_coef[free_index[i]] = coef[i];
    coef[i] ~ prior(prior_coef[free_index[i]]);
  }
  for (k in 1:n_noise) sigma[k] ~ prior(prior_sigma[k]);
  for (s in 1:n_series) {
    int k = series_noise[s];
    int first = first_sample[s];
    int last = first_sample[s + 1] - 1;
    int n = series_size[s];
    int kind = noise_kind[k];
    int n_own = first_coef[k + 1] - first_coef[k];
    int n_fast = n_own - 3 * (digit(kind, 10) > 0) - 3 * digit(kind, 100);
    vector[n] e = residual[first:last];
    vector[n - 1] intervals = spacing[first:(last - 1)] / noise_interval[k];
    vector[n_fast] fast = segment(all_coef, first_coef[k], n_fast);
    if (digit(kind, 1000)) {
      e = e ./ y[(N + first):(N + last)];
      target += -sum(log(y[(N + first):(N + last)]));
    }
    if (digit(kind, 100)) {
      vector[n] relative = expected[first:last] / typical_value[k];
      vector[3] growth = segment(all_coef, first_coef[k + 1] - 3, 3);
      vector[n] log_size = growing_log_size(relative, growth, sigma[k]);
      e = e ./ exp(log_size);
      target += -sum(log_size);
    }
    if (digit(kind, 10)) {
      int K = count_waves(n);
      int slowest = first_wave[s];
      int quickest = slowest + K - 1;
      vector[n + 2] filtered = fast_filter(e, digit(kind, 1), noise_p[k], noise_q[k], fast,
                                           run_start[first_run[s]:(first_run[s + 1] - 1)],
                                           run_gap[first_run[s]:(first_run[s + 1] - 1)], intervals);
      target += roots_guard(fast, noise_p[k], noise_q[k]);
      if (digit(kind, 10) == 1) {
        vector[3] slow = segment(all_coef, first_coef[k] + n_fast, 3);
        target += slow_lpdf(filtered | slow, sigma[k], all_waves[slowest:quickest, 1:(K + 1)],
                            all_progress[first:last]);
      } else {
        by_spectrum[:, k] += slow_densities(filtered, all_shares[:, slowest:quickest], sigma[k],
                                            all_waves[slowest:quickest, 1:(K + 1)],
                                            all_progress[first:last]);
      }
    } else {
      target += noise_lpdf(e | digit(kind, 1), noise_p[k], noise_d[k], noise_q[k], exact, fast,
                           sigma[k], run_start[first_run[s]:(first_run[s + 1] - 1)],
                           run_gap[first_run[s]:(first_run[s + 1] - 1)], intervals);
    }
  }
  for (k in 1:n_noise) {
    if (digit(noise_kind[k], 10) == 2) target += log_sum_exp(by_spectrum[:, k]);
  }
}
