// The noise priors and the likelihood. Needs `signal`, the model's value at each of t.
{
  vector[N] residual = y - (n_series > 1 ? signal[y_index] : signal);
  vector[n_coef] all_coef = coef_fixed;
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
    vector[first_coef[k + 1] - first_coef[k]] own = all_coef[first_coef[k]:(first_coef[k + 1] - 1)];
    target += noise_lpdf(e | noise_kind[k], noise_p[k], noise_d[k], noise_q[k], exact, own, sigma[k],
                         run_start[first_run[s]:(first_run[s + 1] - 1)],
                         run_gap[first_run[s]:(first_run[s + 1] - 1)], intervals);
  }
}
