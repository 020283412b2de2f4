// Slow noise, added to the innovations of any stationary fast noise. If that has the covariance
// L L', the sum has L (I + W diag(gain) W') L'. The columns of W are orthonormal waves: cosines on
// even times, drawn as straight lines between knots. There are about 2 sqrt(n) of them, so that
// integrating them out costs time linear in n.

/** The number of samples from one knot to the next, in a series of n. */
int knot_stride(int n) {
  int stride = (n + 511) %/% 512;
  for (i in 1:128) {
    if (4 * stride * stride < n) stride += 1;
  }
  return stride;
}

/** The number of knots and of waves. The last sample is a knot too. */
int count_waves(int n) {
  return (n - 2) %/% knot_stride(n) + 2;
}

/** All of x but its last element, in a column for each knot but the last, padded with zeros. */
matrix between_knots(vector x) {
  int n = rows(x);
  int stride = knot_stride(n);
  int spans = count_waves(n) - 1;
  return to_matrix(append_row(x[1:(n - 1)], rep_vector(0, stride * spans - n + 1)), stride, spans);
}

/** The time of each knot. */
vector knot_times(vector time) {
  matrix[knot_stride(rows(time)), count_waves(rows(time)) - 1] times = between_knots(time);
  return append_row(times[1]', time[rows(time)]);
}

/** How far each sample is on its way from one knot to the next, from 0 to 1. */
vector knot_progress(vector time) {
  int n = rows(time);
  int K = count_waves(n);
  int stride = knot_stride(n);
  vector[K] knots = knot_times(time);
  vector[stride * (K - 1)] before = to_vector(rep_matrix(knots[1:(K - 1)]', stride));
  vector[stride * (K - 1)] after = to_vector(rep_matrix(knots[2:K]', stride));
  return append_row((time[1:(n - 1)] - before[1:(n - 1)]) ./ head(after - before, n - 1), 1);
}

/** The sum of x from each knot up to the next. The last of these includes the last sample. */
vector span_sums(vector x) {
  int stride = knot_stride(rows(x));
  int spans = count_waves(rows(x)) - 1;
  matrix[stride, spans] columns = between_knots(x);
  vector[spans] sums = (rep_row_vector(1, stride) * columns)';
  sums[spans] += x[rows(x)];
  return sums;
}

/**
 * The waves of a series, in a row each: its values at the knots, and then its frequency in cycles
 * over the time `span`. They are the smoothest orthonormal curves that the knots allow.
 */
matrix slow_waves(data vector time, data real span) {
  int n = rows(time);
  int K = count_waves(n);
  vector[K] knots = knot_times(time);
  vector[n] onward = knot_progress(time);
  vector[n] behind = 1 - onward;
  vector[n] onward_squared = square(onward);
  vector[n] behind_squared = square(behind);
  vector[n] both = onward .* behind;
  vector[K - 1] overlap = span_sums(both);
  vector[K - 1] link = n * square(span) / (time[n] - time[1]) ./ (knots[2:K] - knots[1:(K - 1)]);
  matrix[K, K] mass = diag_matrix(append_row(span_sums(behind_squared), 0)
                                  + append_row(0, span_sums(onward_squared)));
  matrix[K, K] bending = diag_matrix(append_row(link, 0) + append_row(0, link));
  matrix[K, K] root;
  matrix[K, K] axes;
  vector[K] cycles;
  for (k in 2:K) {
    mass[k, k - 1] = overlap[k - 1];
    mass[k - 1, k] = overlap[k - 1];
    bending[k, k - 1] = -link[k - 1];
    bending[k - 1, k] = -link[k - 1];
  }
  root = cholesky_decompose(mass);
  root = inverse(root);
  bending = sandwich(root, bending);
  bending = 0.5 * (bending + bending');
  axes = eigenvectors_sym(bending)';
  cycles = sqrt(fmax(eigenvalues_sym(bending), 0)) / (2 * pi());
  return append_col(matrix_product(axes, root), cycles);
}

/**
 * Exact log likelihood of fast plus slow noise. At f cycles, the slow noise's power over the fast
 * noise's is (crossover^2 / (knee^2 + f^2))^(slope / 2). Below a quarter of a cycle it is level.
 *
 * @param filtered What the fast noise's filter returned, with the whitened values
 * @param coef The crossover and the knee, in cycles, and the slope
 * @param waves From slow_waves
 * @param progress From knot_progress
 */
real slow_lpdf(vector filtered, vector coef, real sigma, data matrix waves, data vector progress) {
  int n = rows(progress);
  int K = rows(waves);
  matrix[K, K] shapes = waves[:, 1:K];
  vector[K] cycles = fmax(waves[:, K + 1], 0.25);
  vector[n] white = tail(filtered, n);
  vector[n] weighted = progress .* white;
  vector[K - 1] onward = span_sums(weighted);
  vector[K] at_knots = append_row(span_sums(white) - onward, 0) + append_row(0, onward);
  vector[K] amplitude = shapes * at_knots;
  vector[K] log_gain = coef[3] * (log(coef[1]) - 0.5 * log(square(coef[2]) + square(cycles)));
  real sum_squares = filtered[1] - dot_product(inv_logit(log_gain), square(amplitude));
  return innovations_density(sum_squares, n, sigma)
         - 0.5 * (filtered[2] + sum(log1p_exp(log_gain)))
         + precision_guard(sum_squares, filtered[1], 0.0);
}
