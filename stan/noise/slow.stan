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
 * How much of each wave the whitened values hold.
 *
 * @param filtered What the fast noise's filter returned, with the whitened values
 * @param waves From slow_waves
 * @param progress From knot_progress
 */
vector wave_amplitudes(vector filtered, data matrix waves, data vector progress) {
  int n = rows(progress);
  if (n == 1) {
    return filtered[3:3];
  } else {
    int K = rows(waves);
    int stride = knot_stride(n);
    matrix[K, K] shapes = waves[:, 1:K];
    row_vector[stride] ones = rep_row_vector(1, stride);
    matrix[stride, K - 1] white = to_matrix(append_row(filtered[3:(n + 1)],
                                                       rep_vector(0, stride * (K - 1) - n + 1)),
                                            stride, K - 1);
    matrix[stride, K - 1] weighted = between_knots(progress) .* white;
    vector[K - 1] onward = (ones * weighted)';
    vector[K] at_knots = append_row((ones * white)' - onward, filtered[n + 2])
                         + append_row(0, onward);
    return shapes * at_knots;
  }
}

/** Their squares. */
vector wave_powers(vector filtered, data matrix waves, data vector progress) {
  vector[rows(progress) == 1 ? 1 : rows(waves)] amplitudes
      = wave_amplitudes(filtered, waves, progress);
  return square(amplitudes);
}

/**
 * The log of the slow noise's power over the fast noise's, at f cycles:
 * (crossover^2 / (knee^2 + f^2))^(slope / 2). Below a quarter of a cycle it is level.
 *
 * @param coef The crossover and the knee, in cycles, and the slope
 */
vector slow_log_gain(vector coef, data vector cycles) {
  return coef[3] * (log(coef[1]) - 0.5 * log(square(coef[2]) + square(fmax(cycles, 0.25))));
}

/** Exact log likelihood of fast plus slow noise. See wave_powers and slow_log_gain. */
real slow_lpdf(vector filtered, vector coef, real sigma, data matrix waves, data vector progress) {
  int K = rows(waves);
  vector[K] log_gain = slow_log_gain(coef, waves[:, K + 1]);
  vector[K] power = wave_powers(filtered, waves, progress);
  real sum_squares = filtered[1] - dot_product(inv_logit(log_gain), power);
  return innovations_density(sum_squares, rows(progress), sigma)
         - 0.5 * (filtered[2] + sum(log1p_exp(log_gain)))
         + precision_guard(sum_squares, filtered[1], 0.0);
}

/**
 * slow_lpdf for many values of coef at once, less its term in log1p_exp(log_gain).
 *
 * Sampled, those coefficients make a funnel with the signal's parameters, in which NUTS diverges.
 * Summed over, they only give the parameters heavy tails.
 *
 * @param shares inv_logit(log_gain) for each value, in a row
 */
vector slow_densities(vector filtered, data matrix shares, real sigma, data matrix waves,
                      data vector progress) {
  vector[rows(waves)] power = wave_powers(filtered, waves, progress) / (2 * square(sigma));
  return shares * power + filtered_density(filtered, rows(progress), sigma);
}
