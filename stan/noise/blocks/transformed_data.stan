// Where each series and process begins in y, run_start and prior_coef,
// with one more element for where the next would.
array[n_series + 1] int first_sample = rep_array(1, n_series + 1);
array[n_series + 1] int first_run = rep_array(1, n_series + 1);
array[n_noise + 1] int first_coef = rep_array(1, n_noise + 1);
vector[N] y_time = n_series > 1 ? to_vector(rep_matrix(t, n_noise))[y_index] : t;
vector[N - 1] spacing = y_time[2:N] - y_time[1:(N - 1)];

int n_free = count_free(prior_coef);
array[n_free] int free_index;
vector[n_free] coef_lower;
vector[n_free] coef_upper;
vector[n_coef] coef_fixed;
vector[n_noise] sigma_lower;
vector[n_noise] sigma_upper;

for (s in 1:n_series) {
  first_sample[s + 1] = first_sample[s] + series_size[s];
  first_run[s + 1] = first_run[s] + series_runs[s];
  if (run_start[first_run[s]] != 1) reject("run_start must be 1 for the first run of series ", s);
}
for (k in 1:n_noise) {
  first_coef[k + 1] = first_coef[k] + noise_p[k] + noise_q[k]
                      + (noise_kind[k] == 2 || noise_kind[k] == 4);
  sigma_lower[k] = prior_sigma[k][1];
  sigma_upper[k] = prior_sigma[k][2];
}
if (sum(series_size) != N) reject("series_size must add up to N");
if (first_coef[n_noise + 1] != n_coef + 1) {
  reject("n_coef must be ", first_coef[n_noise + 1] - 1,
         " for this noise_kind, noise_p and noise_q");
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
