/** The transition matrix with first column a and ones above the diagonal. */
matrix companion(vector a) {
  int r = rows(a);
  matrix[r, r] T = rep_matrix(0, r, r);
  T[:, 1] = a;
  for (i in 2:r) T[i - 1, i] = 1;
  return T;
}

/** The matrix whose element (i, j) is a[r + i - j]: it weighs the last r samples into the state. */
matrix state_weights(vector a) {
  int r = rows(a);
  matrix[r, r] W = rep_matrix(0, r, r);
  for (j in 1:r) W[1:j, j] = a[(r - j + 1):r];
  return W;
}

/** A P A'. */
matrix sandwich(matrix A, matrix P) {
  matrix[cols(A), rows(A)] transposed = A';
  matrix[rows(A), cols(A)] left = matrix_product(A, P);
  return matrix_product(left, transposed);
}

/** The covariance that one unit innovation adds to the state, (a + b) (a + b)'. */
matrix step_covariance(vector a, vector b) {
  matrix[rows(a), 1] gain = to_matrix(a + b);
  matrix[1, 1] unit = rep_matrix(1, 1, 1);
  return sandwich(gain, unit);
}

/** The P that solves P = T P T' + Q. */
matrix stationary_covariance(matrix T, matrix Q) {
  int r = rows(T);
  matrix[r * r, r * r] kronecker;
  matrix[r * r, 1] stacked = to_matrix(Q, r * r, 1);
  for (i in 1:r) {
    for (j in 1:r) {
      kronecker[((i - 1) * r + 1):(i * r), ((j - 1) * r + 1):(j * r)] = -T[i, j] * T;
    }
  }
  kronecker = add_diag(kronecker, 1);
  kronecker = inverse(kronecker);
  return to_matrix(matrix_product(kronecker, stacked), r, r);
}

/** The r by n matrix whose column t is the first row of A^(t-1), by repeated doubling. */
matrix observed_powers(matrix A, int n) {
  int r = rows(A);
  matrix[r, n] H = rep_matrix(0, r, n);
  matrix[r, r] stride = A';
  int done = 1;
  H[1, 1] = 1;
  for (doubling in 1:30) {
    if (done < n) {
      int more = 2 * done > n ? n - done : done;
      matrix[r, more] known = H[:, 1:more];
      H[:, (done + 1):(done + more)] = matrix_product(stride, known);
      stride = matrix_product(stride, stride);
      done += more;
    }
  }
  return H;
}

/**
 * What g unobserved steps do to a state, in O(log g) products.
 *
 * @param Q The covariance that one step adds
 * @return T^g and the covariance that g steps add, side by side
 */
matrix advance_state(matrix T, matrix Q, int g) {
  int r = rows(T);
  matrix[r, r] kept = diag_matrix(rep_vector(1, r));
  matrix[r, r] total = rep_matrix(0, r, r);
  matrix[r, r] stride = T;
  matrix[r, r] added = Q;
  int left = g;
  for (bit in 1:31) {
    if (left % 2 == 1) {
      kept = matrix_product(stride, kept);
      total = sandwich(stride, total) + added;
    }
    left = left %/% 2;
    if (left > 0) {
      added += sandwich(stride, added);
      stride = matrix_product(stride, stride);
    }
  }
  return append_col(kept, total);
}
