// Where each series and process begins in y, run_start and prior_coef,
// with one more element for where the next would.
array[n_series + 1] int first_sample = rep_array(1, n_series + 1);
array[n_series + 1] int first_run = rep_array(1, n_series + 1);
array[n_noise + 1] int first_coef = rep_array(1, n_noise + 1);
vector[N] y_time = n_series > 1 ? to_vector(rep_matrix(t, n_noise))[y_index] : t;
vector[N - 1] spacing = y_time[2:N] - y_time[1:(N - 1)];
vector[N] y_value = head(y, N);

// For a growing size, the root mean square of each output's values.
vector[n_noise] typical_value = rep_vector(0, n_noise);
// For slow noise, each output's longest span of time, and each series' waves, stacked.
vector[n_noise] longest_span = rep_vector(0, n_noise);
array[n_series + 1] int first_wave = rep_array(1, n_series + 1);
int n_waves = count_all_waves(series_size, series_noise, noise_kind, 0);
int most_waves = count_all_waves(series_size, series_noise, noise_kind, 1);
matrix[n_waves, most_waves + 1] all_waves = rep_matrix(0, n_waves, most_waves + 1);
vector[n_waves > 0 ? N : 0] all_progress = rep_vector(0, n_waves > 0 ? N : 0);
// To sum over slow coefficients, what slow_densities takes, and each value's weight.
int n_summed = count_summed(noise_kind) > 0 ? n_spectra() : 1;
matrix[n_summed, n_waves] all_shares = rep_matrix(0, n_summed, n_waves);
matrix[n_summed, n_noise] log_weight = rep_matrix(0, n_summed, n_noise);

// Each censored value's place within its series, and its side.
int n_censored = max(noise_kind) > 10000 ? count_censored(tail(y, N)) : 0;
int n_unseen = count_correlated(noise_kind, noise_p, noise_d, noise_q) > 0 ? n_censored : 0;
array[n_series + 1] int first_censored = rep_array(1, n_series + 1);
array[n_censored] int censored_place;
vector[n_censored] censored_side;
int n_free = count_free(prior_coef, n_coef);
array[n_free] int free_index;
vector[n_free + n_unseen] coef_lower = rep_vector(negative_infinity(), n_free + n_unseen);
vector[n_free + n_unseen] coef_upper = rep_vector(positive_infinity(), n_free + n_unseen);
vector[n_coef] coef_fixed;
vector[n_noise] sigma_lower;
vector[n_noise] sigma_upper;

for (s in 1:n_series) {
  first_sample[s + 1] = first_sample[s] + series_size[s];
  first_run[s + 1] = first_run[s] + series_runs[s];
  if (run_start[first_run[s]] != 1) reject("run_start must be 1 for the first run of series ", s);
}
for (k in 1:n_noise) {
  int fast = digit(noise_kind[k], 1);
  int slow = digit(noise_kind[k], 10);
  int growing = digit(noise_kind[k], 100);
  if (fast < 1 || fast > 4 || slow > 2 || growing > 1) reject("noise_kind ", k, " is unknown");
  if (slow > 0 && (fast == 2 || noise_d[k] > 0)) reject("slow noise needs stationary fast noise");
  first_coef[k + 1] = first_coef[k] + noise_p[k] + noise_q[k] + (fast == 2 || fast == 4)
                      + 3 * (slow > 0) + 3 * growing;
  sigma_lower[k] = prior_sigma[k][1];
  sigma_upper[k] = prior_sigma[k][2];
}
if (sum(series_size) != N) reject("series_size must add up to N");
if (first_coef[n_noise + 1] != n_coef + 1) {
  reject("n_coef must be ", first_coef[n_noise + 1] - 1,
         " for this noise_kind, noise_p and noise_q");
}
{
  vector[n_noise] count = rep_vector(0, n_noise);
  for (s in 1:n_series) {
    int k = series_noise[s];
    count[k] += series_size[s];
    typical_value[k] += dot_self(segment(y, first_sample[s], series_size[s]));
    longest_span[k] = fmax(longest_span[k],
                           y_time[first_sample[s + 1] - 1] - y_time[first_sample[s]]);
  }
  typical_value = sqrt(typical_value ./ count);
}
for (s in 1:n_series) {
  int K = digit(noise_kind[series_noise[s]], 10) > 0 ? count_waves(series_size[s]) : 0;
  first_wave[s + 1] = first_wave[s] + K;
  if (K == 1) {
    all_waves[first_wave[s], 1] = 1;
  } else if (K > 0) {
    vector[series_size[s]] time = segment(y_time, first_sample[s], series_size[s]);
    all_waves[first_wave[s]:(first_wave[s + 1] - 1), 1:(K + 1)]
        = slow_waves(time, longest_span[series_noise[s]]);
    all_progress[first_sample[s]:(first_sample[s + 1] - 1)] = knot_progress(time);
  }
}
for (k in 1:n_noise) {
  if (digit(noise_kind[k], 10) == 2) {
    for (m in 1:n_summed) {
      vector[6] spectrum_row = prior_coef[n_coef + n_summed * (count_summed(noise_kind[1:k]) - 1) + m];
      vector[3] slow = spectrum_row[1:3];
      log_weight[m, k] = spectrum_row[4];
      for (s in 1:n_series) {
        if (series_noise[s] == k) {
          int K = first_wave[s + 1] - first_wave[s];
          vector[K] cycles = sub_col(all_waves, first_wave[s], K + 1, K);
          vector[K] log_gain = slow_log_gain(slow, cycles);
          all_shares[m, first_wave[s]:(first_wave[s + 1] - 1)] = inv_logit(log_gain)';
          log_weight[m, k] -= 0.5 * sum(log1p_exp(log_gain));
        }
      }
    }
  }
}
{
  int placed = 0;
  for (i in 1:n_coef) {
    coef_fixed[i] = prior_coef[i][1];
    if (prior_coef[i][1] != prior_coef[i][2]) {
      placed += 1;
      free_index[placed] = i;
      coef_lower[placed] = prior_coef[i][1];
      coef_upper[placed] = prior_coef[i][2];
    }
  }
}
if (n_censored > 0) {
  int placed = 0;
  for (s in 1:n_series) {
    for (i in 1:series_size[s]) {
      real side = y[2 * N + first_sample[s] + i - 1];
      if (side != 0) {
        placed += 1;
        censored_place[placed] = i;
        censored_side[placed] = side;
      }
    }
    first_censored[s + 1] = placed + 1;
  }
}
