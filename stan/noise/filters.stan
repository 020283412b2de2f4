/**
 * Coefficients of a stationary AR polynomial from partial autocorrelations in (-1, 1),
 * by the Durbin-Levinson recursion. An invertible MA polynomial is -pacf_to_ar(-pacf).
 * At order 1 both are the partial autocorrelation itself.
 */
vector pacf_to_ar(vector pacf) {
  vector[rows(pacf)] rho = pacf;
  for (k in 2:rows(pacf)) {
    vector[k - 1] earlier = rho[1:(k - 1)];
    for (j in 1:(k - 1)) rho[j] = earlier[j] - pacf[k] * earlier[k - j];
  }
  return rho;
}

/** Coefficients of the AR polynomial times (1 - L)^d, where L is the lag operator. */
vector integrate_ar(vector rho, int d) {
  int n = rows(rho) + d;
  vector[n] a = append_row(rho, rep_vector(0, d));
  for (i in 1:d) {
    vector[n + 1] lagged = append_row(-1, a);
    a -= lagged[1:n];
  }
  return a;
}

/** e[t] - rho[1] e[t-1] - ... - rho[p] e[t-p], for t from p + 1 on. */
vector ar_filter(vector e, vector rho) {
  int n = rows(e);
  int p = rows(rho);
  vector[n - p] w = e[(p + 1):n];
  for (j in 1:p) w -= rho[j] * e[(p + 1 - j):(n - j)];
  return w;
}

/** Solve v[t] = w[t] - phi[1] v[t-1] - ... - phi[q] v[t-q] one sample at a time, from rest. */
vector ma_recursion(vector w, vector phi) {
  vector[rows(w)] v;
  for (i in 1:rows(w)) {
    real value = w[i];
    for (j in 1:rows(phi)) {
      if (j < i) value -= phi[j] * v[i - j];
    }
    v[i] = value;
  }
  return v;
}

/** A * B, as a plain matrix and not a C++ expression that each further operation compiles anew. */
matrix matrix_product(matrix A, matrix B) {
  return A * B;
}

/** The columns moved k places to the right, with zeros in their stead. */
matrix shift_columns(matrix A, int k) {
  return append_col(rep_matrix(0, rows(A), k), A[:, 1:(cols(A) - k)]);
}

/**
 * The same as ma_recursion, for q <= 16, with matrix products in place of a long loop.
 *
 * Each block of 16 samples is filtered from rest. What a block inherits is linear in the
 * last q values of the block before, and those follow from a prefix sum over the blocks.
 */
vector ma_blocks(vector w, vector phi) {
  int n = rows(w);
  int q = rows(phi);
  int B = 16;
  int K = (n + B - 1) %/% B;
  vector[B] pulse = append_row(1, rep_vector(0, B - 1));
  vector[B] impulse = ma_recursion(pulse, phi);
  matrix[B, B] response = rep_matrix(0, B, B);
  matrix[B, q] push = rep_matrix(0, B, q);
  matrix[B, q] inherited;
  matrix[q, q] carry;
  matrix[B, K] V = to_matrix(append_row(w, rep_vector(0, B * K - n)), B, K);
  matrix[q, K] last;
  matrix[q, K] earlier;
  int reach = 1;
  for (j in 1:B) response[j:B, j] = impulse[1:(B - j + 1)];
  for (i in 1:q) {
    for (j in i:q) push[i, j] = -phi[q + i - j];
  }
  inherited = matrix_product(response, push);
  carry = inherited[(B - q + 1):B, :];
  V = matrix_product(response, V);
  last = V[(B - q + 1):B, :];
  for (doubling in 1:27) {
    if (reach < K) {
      earlier = shift_columns(last, reach);
      last += matrix_product(carry, earlier);
      carry = matrix_product(carry, carry);
      reach *= 2;
    }
  }
  earlier = shift_columns(last, 1);
  V += matrix_product(inherited, earlier);
  return head(to_vector(V), n);
}

/** The innovations v for which w[t] = v[t] + phi[1] v[t-1] + ... + phi[q] v[t-q], from rest. */
vector ma_invert(vector w, vector phi) {
  if (rows(phi) == 0) return w;
  if (rows(w) <= 30) return ma_recursion(w, phi);
  return ma_blocks(w, phi);
}

/** Log density of n innovations of scale sigma, from the sum of their squares. */
real innovations_density(real sum_squares, int n, real sigma) {
  return -0.5 * sum_squares / square(sigma) - n * (log(sigma) + 0.5 * log(2 * pi()));
}

/**
 * Zero, or minus infinity where rounding has swamped a filter's corrections. That happens only
 * with roots all but on the unit circle, where a sampler could else take the error for a mode.
 *
 * @param uncorrected The sum of squares before the corrections
 */
real precision_guard(real sum_squares, real uncorrected, real log_det) {
  return sum_squares >= 1e-10 * uncorrected && log_det > -1e-6 ? 0.0 : negative_infinity();
}

/** Whiten x, whose covariance is I + P w w', by the inverse of that matrix's Cholesky factor. */
vector decorrelate(vector x, vector w, real P) {
  vector[rows(x)] weighted = P * w;
  vector[rows(x)] information = weighted .* w;
  vector[rows(x)] known = 1 + cumulative_sum(information);
  vector[rows(x)] score = cumulative_sum(w .* x);
  return (x .* known - weighted .* score) ./ sqrt(known .* (known - information));
}

// A filter returns one vector: the sum of the squared whitened values, the log determinant of the
// covariance at sigma = 1, and then, if it is asked for them, the whitened values themselves.

/** The log likelihood of n samples, from what a filter returned. */
real filtered_density(vector filtered, int n, real sigma) {
  return innovations_density(filtered[1], n, sigma) - 0.5 * filtered[2];
}

/** What a filter returns, from the whitened values. */
vector as_filtered(vector white, real log_det) {
  return append_row([dot_self(white), log_det]', white);
}
