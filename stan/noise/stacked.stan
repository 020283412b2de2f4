// The waves of slow noise for several series that are stacked end to end, and for many spectra at
// once. These functions are for transformed data. Series s is first_sample[s] to the next's less 1.

/** Where each series' waves begin among them all, and where the next's would. */
array[] int wave_starts(array[] int first_sample) {
  array[size(first_sample)] int first = rep_array(1, size(first_sample));
  for (s in 2:size(first)) {
    first[s] = first[s - 1] + count_waves(first_sample[s] - first_sample[s - 1]);
  }
  return first;
}

/** The most waves that any series has. */
int most_waves(array[] int first_sample) {
  int most = 1;
  for (s in 2:size(first_sample)) {
    int n_waves_here = count_waves(first_sample[s] - first_sample[s - 1]);
    if (n_waves_here > most) most = n_waves_here;
  }
  return most;
}

/** knot_progress of each series. */
vector stacked_progress(data vector time, array[] int first_sample) {
  vector[rows(time)] progress = rep_vector(0, rows(time));
  for (s in 2:size(first_sample)) {
    int first = first_sample[s - 1];
    int last = first_sample[s] - 1;
    if (last > first) progress[first:last] = knot_progress(time[first:last]);
  }
  return progress;
}

/** slow_waves of each series, one below another and padded with zeros. */
matrix stacked_waves(data vector time, array[] int first_sample, array[] int first_wave,
                     data vector span) {
  int n_waves = first_wave[size(first_wave)] - 1;
  int width = most_waves(first_sample) + 1;
  matrix[n_waves, width] waves = rep_matrix(0, n_waves, width);
  for (s in 1:rows(span)) {
    int K = first_wave[s + 1] - first_wave[s];
    if (K == 1) {
      waves[first_wave[s], 1] = 1;
    } else {
      waves[first_wave[s]:(first_wave[s + 1] - 1), 1:(K + 1)]
          = slow_waves(time[first_sample[s]:(first_sample[s + 1] - 1)], span[s]);
    }
  }
  return waves;
}

/** slow_log_gain for each row of `spectra`, which begins with the three coefficients. */
matrix spectra_log_gain(data matrix spectra, data matrix waves) {
  int K = rows(waves);
  matrix[rows(spectra), K] cycles = rep_matrix(fmax(waves[:, K + 1], 0.25)', rows(spectra));
  matrix[rows(spectra), K] level = log(rep_matrix(square(spectra[:, 2]), K) + square(cycles));
  return rep_matrix(spectra[:, 3], K) .* (rep_matrix(log(spectra[:, 1]), K) - 0.5 * level);
}

/** The slow noise's share of each wave, for each spectrum. */
matrix slow_shares(data matrix spectra, data matrix waves) {
  return inv_logit(spectra_log_gain(spectra, waves));
}

/** What each spectrum adds to the log determinant of the covariance. */
vector slow_log_dets(data matrix spectra, data matrix waves) {
  return log1p_exp(spectra_log_gain(spectra, waves)) * rep_vector(1, rows(waves));
}

/** What a filter would return for the one sample e, from what it returns for [1, 0]'. */
vector one_sample(vector of_pulse, real e) {
  return [square(of_pulse[3] * e), -2 * log(of_pulse[3]), of_pulse[3] * e]';
}
