// The noise priors and the likelihood. Needs `signal`, the model's value at each of t.
{
  int n_sized = count_modelled(noise_kind) > 0 ? rows(signal) %/% 2 : 0;
  vector[n_sized] sizes;
  vector[N] expected = n_series > 1 ? signal[y_index] : head(signal, N);
  vector[N] residual = y_value - expected;
  // One spare element: older versions of Stan refuse even an empty segment past the end.
  vector[n_coef + 1] all_coef = append_row(coef_fixed, 0);
  matrix[n_summed, n_noise] by_spectrum = log_weight;
  if (n_sized > 0) sizes = tail(signal, n_sized);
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
    int n_of_noise = first_coef[k + 1] - first_coef[k];
    int n_fast = n_of_noise - 3 * (digit(kind, 10) > 0) - 3 * digit(kind, 100);
    real scale = digit(kind, 1000) > 1 ? 1.0 : sigma[k];
    int n_beyond = first_censored[s + 1] - first_censored[s];
    vector[n] e = residual[first:last];
    vector[n > 1 ? n - 1 : 1] intervals;
    vector[n_fast] fast = segment(all_coef, first_coef[k], n_fast);
    vector[n_beyond] log_size_beyond = rep_vector(0, n_beyond);
    array[n_beyond] int beyond;
    if (n > 1) intervals = spacing[first:(last - 1)] / noise_interval[k];
    else intervals = rep_vector(1, 1);
    if (n_beyond > 0) beyond = censored_place[first_censored[s]:(first_censored[s + 1] - 1)];
    if (digit(kind, 1000)) {
      vector[n] given = y[(N + first):(N + last)];
      if (digit(kind, 1000) == 3) {
        if (n_series > 1) given = sizes[y_index[first:last]];
        else given = head(sizes, n);
      }
      e = e ./ given;
      target += -sum(log(given));
      if (n_beyond > 0) log_size_beyond += log(given[beyond]);
    }
    if (digit(kind, 100)) {
      vector[n] relative = expected[first:last] / typical_value[k];
      vector[3] growth = segment(all_coef, first_coef[k + 1] - 3, 3);
      vector[n] log_size = growing_log_size(relative, growth, scale);
      e = e ./ exp(log_size);
      target += -sum(log_size);
      if (n_beyond > 0) log_size_beyond += log_size[beyond];
    }
    if (n_beyond > 0) {
      vector[n_beyond] side = segment(censored_side, first_censored[s], n_beyond);
      vector[n_beyond] at_limit = e[beyond];
      vector[n_beyond] margin = -(side .* at_limit) / scale;
      target += sum(log_size_beyond); // a probability has no unit
      if (n_unseen > 0) {
        vector[n_beyond] standard = segment(coef, n_free + first_censored[s], n_beyond);
        e[beyond] = at_limit + scale * (side .* censored_excess(margin, standard));
        target += censored_log_stretch(margin, standard, scale);
      } else {
        e[beyond] = rep_vector(0, n_beyond);
        target += censored_independent(margin, scale);
      }
    }
    if (digit(kind, 10) || n == 1) {
      int K = count_waves(n);
      int slowest = first_wave[s];
      int quickest = slowest + K - 1;
      vector[n > 1 ? n : 2] values;
      vector[n > 1 ? n + 2 : 4] whole;
      vector[n + 2] filtered;
      // A filter needs two samples. For one alone, it only gives the noise's standard deviation.
      if (n > 1) values = e;
      else values = [1, 0]';
      whole = fast_filter(values, digit(kind, 1), noise_p[k], noise_q[k], fast,
                          run_start[first_run[s]:(first_run[s + 1] - 1)],
                          run_gap[first_run[s]:(first_run[s + 1] - 1)], intervals);
      if (n > 1) filtered = whole;
      else filtered = [square(whole[3] * e[1]), -2 * log(whole[3]), whole[3] * e[1]]';
      target += roots_guard(fast, noise_p[k], noise_q[k]);
      if (digit(kind, 10) == 0) {
        target += filtered_density(filtered, n, scale);
      } else if (digit(kind, 10) == 1) {
        vector[3] slow = segment(all_coef, first_coef[k] + n_fast, 3);
        target += slow_lpdf(filtered | slow, scale, all_waves[slowest:quickest, 1:(K + 1)],
                            all_progress[first:last]);
      } else {
        by_spectrum[:, k] += slow_densities(filtered, all_shares[:, slowest:quickest], scale,
                                            all_waves[slowest:quickest, 1:(K + 1)],
                                            all_progress[first:last]);
      }
    } else {
      target += noise_lpdf(e | digit(kind, 1), noise_p[k], noise_d[k], noise_q[k], exact, fast,
                           scale, run_start[first_run[s]:(first_run[s + 1] - 1)],
                           run_gap[first_run[s]:(first_run[s + 1] - 1)], intervals);
    }
  }
  for (k in 1:n_noise) {
    if (digit(noise_kind[k], 10) == 2) target += log_sum_exp(by_spectrum[:, k]);
  }
}
