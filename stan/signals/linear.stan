// Linear equations dx/dt = A x + b, solved exactly where A and b are constant. With a last state
// that is always 1, a step of length h multiplies the states by matrix_exp(h [A, b; 0, 0]). That
// holds for repeated, zero and complex eigenvalues alike.

/** The columns x, A x, ..., A^(n-1) x, by repeated doubling. */
matrix orbit(matrix A, vector x, int n) {
  matrix[rows(x), n] X = rep_matrix(0, rows(x), n);
  matrix[rows(x), rows(x)] stride = A;
  int done = 1;
  X[:, 1] = x;
  for (doubling in 1:30) {
    if (done < n) {
      int more = 2 * done > n ? n - done : done;
      matrix[rows(x), more] known = X[:, 1:more];
      X[:, (done + 1):(done + more)] = matrix_product(stride, known);
      done += more;
      if (done < n) stride = matrix_product(stride, stride);
    }
  }
  return X;
}

/**
 * State j after each of n equal steps from x. Splitting the count into a coarse and a fine part
 * makes that one matrix product, with no work for the other states.
 *
 * @param transition What one step multiplies the states by
 */
vector linear_path(matrix transition, vector x, int j, int n) {
  int B = n < 64 ? n : 64;
  int K = (n + B - 1) %/% B;
  matrix[rows(x), rows(x)] stride = transition';
  vector[rows(x)] first = stride[:, j];
  matrix[B, rows(x)] fine = orbit(stride, first, B)';
  matrix[rows(x), K] coarse;
  stride = transition;
  for (doubling in 1:(K > 1 ? 6 : 0)) stride = matrix_product(stride, stride);
  coarse = orbit(stride, x, K);
  return head(to_vector(fine * coarse), n);
}
