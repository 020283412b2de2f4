/**
 * Exact log likelihood by the Kalman filter, for a state-space model in innovations form:
 *
 *   e[t] = x[t][1] + v[t],   x[t+1] = companion(a) x[t] + (a + b) v[t],   v[t] ~ normal(0, sigma)
 *
 * In its steady state the filter is the plain ARMA recursion, which is run once over the
 * whole series. On entering a run the true state differs from the one that the recursion
 * assumes by a normal vector (mean `shift`, covariance sigma^2 P), whose effect on the
 * innovations is linear. So one Kalman update serves a whole run, with no approximation.
 *
 * @param a AR coefficients, padded with zeros to the state's size r
 * @param b MA coefficients, padded likewise
 * @param P0 Covariance of the first state, over sigma^2. Its mean is zero.
 * @param q Number of MA coefficients before the padding
 * @param given Number of leading samples that are conditioned on. They must be zero.
 */
real kalman_lpdf(vector e, vector a, vector b, matrix P0, int q, int given, real sigma,
                 array[] int run_start, array[] int run_gap) {
  int n = rows(e);
  int r = rows(a);
  int n_runs = size(run_start);
  int longest = q == 0 ? r : longest_run(run_start, n); // pure AR forgets after r samples
  matrix[r, r] T = companion(a);
  vector[r] minus_b = -b;
  matrix[r, r] A = companion(minus_b);
  matrix[r, r] Q = (a + b) * (a + b)';
  matrix[r, r] from_e = state_weights(a);
  matrix[r, r] from_v = state_weights(b);
  matrix[r, longest] H = observed_powers(A, longest);
  vector[r + n] padded_e = append_row(rep_vector(0, r), e);
  vector[q] phi = head(b, q);
  vector[n] w = ar_filter(padded_e, a);
  vector[r + n] padded_v = append_row(rep_vector(0, r), ma_invert(w, phi));
  vector[r] shift = rep_vector(0, r);
  matrix[r, r] P = P0;
  real sum_squares = dot_self(padded_v);
  real log_det = 0;
  for (k in 1:n_runs) {
    int first = run_start[k] > given ? run_start[k] : given + 1;
    int length = (k < n_runs ? run_start[k + 1] : n + 1) - first;
    if (k > 1 && run_start[k] > given) {
      vector[r] assumed = from_e * segment(padded_e, first, r)
                          + from_v * segment(padded_v, first, r);
      matrix[r, 2 * r] gap = advance_state(T, Q, run_gap[k]);
      matrix[r, r] kept = gap[:, 1:r];
      shift = kept * (assumed + shift) - assumed;
      P = kept * P * kept' + gap[:, (r + 1):(2 * r)];
    }
    if (length > 0) {
      int m = length < longest ? length : longest;
      matrix[r, m] seen = H[:, 1:m];
      matrix[r, r] information = tcrossprod(seen);
      vector[r] score = seen * segment(padded_v, r + first, m);
      vector[r] surprise = score - information * shift;
      matrix[r, r] spread = add_diag(P * information, 1);
      matrix[r, r] updated = spread \ P;
      vector[r] correction = updated * surprise;
      sum_squares -= dot_product(shift, score + surprise) + dot_product(surprise, correction);
      log_det += log_determinant(spread);
      if (k < n_runs) {
        matrix[r, r] left = advance_state(A, rep_matrix(0, r, r), length)[:, 1:r];
        shift = left * (shift + correction);
        P = left * updated * left';
      }
    }
  }
  return innovations_density(sum_squares, n - given, sigma) - 0.5 * log_det;
}
