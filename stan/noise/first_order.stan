/**
 * Exact log likelihood of stationary AR(1) noise, e[t] = rho e[t-1] + v[t]. A sample that
 * comes g steps after the one before has mean rho^g times that one.
 *
 * @param sigma Standard deviation of the innovations v
 * @param run_start Index of the first sample of each run of neighbours; {1} without gaps
 * @param run_gap Number of samples missing before each run; {0} without gaps
 */
real ar1_lpdf(vector e, real rho, real sigma, array[] int run_start, array[] int run_gap) {
  int n = rows(e);
  int n_runs = size(run_start);
  real precision = 1 - square(rho);
  // The sum of (e[t] - rho e[t-1])^2, rearranged to need fewer long vectors.
  real sum_squares = rho * dot_self(e[2:n] - e[1:(n - 1)]) + square(1 - rho) * dot_self(e)
                     + rho * (1 - rho) * (square(e[1]) + square(e[n]));
  real log_det = -log(precision);
  if (n_runs > 1) {
    // Replace the terms that took the two sides of a gap for neighbours.
    vector[n_runs - 1] far = e[run_start[2:n_runs]];
    vector[n_runs - 1] near;
    vector[n_runs - 1] kept = pow(rho, to_vector(run_gap[2:n_runs]) + 1);
    vector[n_runs - 1] variance = (1 - square(kept)) / precision;
    for (k in 2:n_runs) near[k - 1] = e[run_start[k] - 1];
    sum_squares += sum(square(far - kept .* near) ./ variance) - dot_self(far - rho * near);
    log_det += sum(log(variance));
  }
  return innovations_density(sum_squares, n, sigma) - 0.5 * log_det;
}

/** The filter of ar1_lpdf, with the whitened values. */
vector ar1_filter(vector e, real rho, array[] int run_start, array[] int run_gap) {
  int n = rows(e);
  int n_runs = size(run_start);
  real precision = 1 - square(rho);
  vector[n] white = append_row(sqrt(precision) * e[1], e[2:n] - rho * e[1:(n - 1)]);
  real log_det = -log(precision);
  if (n_runs > 1) {
    vector[n_runs - 1] far = e[run_start[2:n_runs]];
    vector[n_runs - 1] near;
    vector[n_runs - 1] kept = pow(rho, to_vector(run_gap[2:n_runs]) + 1);
    vector[n_runs - 1] variance = (1 - square(kept)) / precision;
    for (k in 2:n_runs) near[k - 1] = e[run_start[k] - 1];
    white[run_start[2:n_runs]] = (far - kept .* near) ./ sqrt(variance);
    log_det += sum(log(variance));
  }
  return as_filtered(white, log_det);
}

/** The vector [1, x, ..., x^(n-1)]', by repeated doubling. */
vector powers(real x, int n) {
  vector[n] result = rep_vector(1, n);
  real stride = x;
  int done = 1;
  for (doubling in 1:30) {
    if (done < n) {
      int more = 2 * done > n ? n - done : done;
      result[(done + 1):(done + more)] = stride * result[1:more];
      stride *= stride;
      done += more;
    }
  }
  return result;
}

/**
 * The innovations v[t] = e[t] - rho e[t-1] - phi v[t-1], from rest. What a block of 8 samples
 * inherits is one number. It is found first, and then one matrix product filters all the blocks.
 */
vector arma11_innovations(vector e, real rho, real phi) {
  int n = rows(e);
  int B = 8;
  int K = (n + B - 1) %/% B;
  vector[B + 1] fade = powers(-phi, B + 1);
  vector[B] impulse = append_row(1, -(rho + phi) * fade[1:(B - 1)]);
  matrix[B, B] response = rep_matrix(0, B, B);
  matrix[B, 1] fading = to_matrix(fade[1:B]);
  matrix[B, K] E = to_matrix(append_row(e, rep_vector(0, B * K - n)), B, K);
  matrix[1, K] inherited = rep_matrix(0, 1, K);
  for (j in 1:B) response[j:B, j] = impulse[1:(B - j + 1)];
  if (K > 1) {
    matrix[1, B] closing = (rho + phi) * to_matrix(reverse(fade[1:B]), 1, B);
    vector[K] from_rest = to_vector(matrix_product(closing, E));
    vector[1] carry = [-fade[B + 1]]';
    vector[K] passed_on = ma_invert(from_rest, carry);
    inherited[1, 2:K] = passed_on[1:(K - 1)]';
  }
  E = matrix_product(response, E) - matrix_product(fading, inherited);
  return head(to_vector(E), n);
}

/** ma_invert for one coefficient. */
vector ma1_invert(vector w, real phi) {
  return arma11_innovations(w, 0.0, phi);
}

/**
 * The filter of stationary ARMA(1,1) noise, e[t] = rho e[t-1] + v[t] + phi v[t-1]. This is
 * kalman_filter with a scalar state, and the method is described there.
 */
vector arma11_filter(vector e, real rho, real phi, array[] int run_start, array[] int run_gap,
                     int whiten) {
  int n = rows(e);
  int n_runs = size(run_start);
  int longest = longest_run(run_start, n);
  vector[n] v = arma11_innovations(e, rho, phi);
  vector[longest + 1] fade = powers(-phi, longest + 1);
  real stationary = square(rho + phi) / (1 - square(rho));
  vector[whiten ? n : 0] white;
  real shift = 0;
  real P = stationary;
  real uncorrected = dot_self(v);
  real sum_squares = uncorrected;
  real log_det = 0;
  for (k in 1:n_runs) {
    int first = run_start[k];
    int last = k < n_runs ? run_start[k + 1] - 1 : n;
    real left = fade[last - first + 2];
    real information = (1 - square(left)) / (1 - square(phi));
    vector[last - first + 1] effect = fade[1:(last - first + 1)];
    vector[last - first + 1] in_run = v[first:last];
    real score = dot_product(effect, in_run);
    real surprise = score - information * shift;
    real spread = 1 + P * information;
    real correction = P * surprise / spread;
    sum_squares -= shift * (score + surprise) + surprise * correction;
    log_det += log(spread);
    if (whiten) {
      vector[last - first + 1] centred = in_run - shift * effect;
      white[first:last] = decorrelate(centred, effect, P);
    }
    if (k < n_runs) {
      real assumed = rho * e[last] + phi * v[last];
      real kept = pow(rho, run_gap[k + 1]);
      shift = kept * (assumed + left * (shift + correction)) - assumed;
      P = square(kept * left) * P / spread + (1 - square(kept)) * stationary;
    }
  }
  log_det -= precision_guard(sum_squares, uncorrected, log_det);
  return append_row([sum_squares, log_det]', white);
}

/** Exact log likelihood of stationary ARMA(1,1) noise. See ar1_lpdf for the arguments. */
real arma11_lpdf(vector e, real rho, real phi, real sigma, array[] int run_start,
                 array[] int run_gap) {
  vector[2] filtered = arma11_filter(e, rho, phi, run_start, run_gap, 0);
  return filtered_density(filtered, rows(e), sigma);
}
