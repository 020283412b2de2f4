// The noise priors and the likelihood. Needs `signal`, the model's value at each of t.
{
  vector[N] residual = y - (n_series > 1 ? signal[y_index] : signal);
  // One spare element: older versions of Stan refuse even an empty segment past the end.
  vector[n_coef + 1] all_coef = append_row(coef_fixed, 0);
  for (i in 1:n_free) {
    all_coef[free_index[i]] = coef[i];
    coef[i] ~ prior(prior_coef[free_index[i]]);
  }
  for (k in 1:n_noise) sigma[k] ~ prior(prior_sigma[k]);
  for (s in 1:n_series) {
    int k = series_noise[s];
    int first = first_sample[s];
    int last = first_sample[s + 1] - 1;
    vector[series_size[s]] e = residual[first:last];
    vector[series_size[s] - 1] intervals = spacing[first:(last - 1)] / noise_interval[k];
    int n_own = first_coef[k + 1] - first_coef[k];
    vector[n_own] own = segment(all_coef, first_coef[k], n_own);
    target += noise_lpdf(e | noise_kind[k], noise_p[k], noise_d[k], noise_q[k], exact, own,
                         sigma[k], run_start[first_run[s]:(first_run[s + 1] - 1)],
                         run_gap[first_run[s]:(first_run[s + 1] - 1)], intervals);
  }
}
