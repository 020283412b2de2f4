/**
 * 1 if there are at least three times and they are evenly spaced: to a millionth of their interval,
 * or in a long series to the twelve or so digits that a file keeps.
 */
int evenly_spaced(vector t) {
  int n = rows(t);
  if (n < 3) return 0;
  {
    real interval = (t[n] - t[1]) / (n - 1);
    vector[n] off = t - t[1] - interval * (cumulative_sum(rep_vector(1, n)) - 1);
    return max(off) - min(off) < fmax(1e-6 * interval, 1e-10 * (t[n] - t[1]));
  }
}

/**
 * The sum of amplitude[m] exp(-speed[m] s) at n evenly spaced times s. Splitting s into a
 * coarse and a fine part makes it one matrix product, with no exponential for each sample.
 */
vector exponential_sum(vector amplitude, vector speed, data real first, data real interval, int n) {
  int B = 64;
  int K = (n + B - 1) %/% B;
  vector[B] fine = interval * (cumulative_sum(rep_vector(1, B)) - 1);
  row_vector[K] coarse = first + B * interval * (cumulative_sum(rep_row_vector(1, K)) - 1);
  matrix[B, rows(speed)] within = exp((-fine) * speed') .* rep_matrix(amplitude', B);
  return head(to_vector(within * exp((-speed) * coarse)), n);
}
