// Linear equations dx/dt = A x + b, solved exactly where A and b are constant. With a last state
// that is always 1, a step of length h multiplies the states by matrix_exp(h [A, b; 0, 0]). That
// holds for repeated, zero and complex eigenvalues alike.

/**
 * About the fastest rate in G, and at least one per `longest` time. It rests on the products
 * G[i, j] G[j, i], in which the units of the states cancel.
 */
real fastest_rate(matrix G, real longest) {
  matrix[rows(G), rows(G)] both_ways = G .* G';
  return sqrt(sum(fmax(both_ways, -both_ways)) + inv_square(longest));
}

/**
 * G with the error that rounding can do to it in matrix_exp, which is a share of its norm (Higham
 * 2005). That share is 0 except when lagfit checks the solution.
 */
matrix with_rounding(matrix G, real longest, data real share) {
  if (share == 0) return G;
  return G + diag_matrix(rep_vector(share * fastest_rate(G, longest), rows(G)));
}

/**
 * The ratios d[j] / d[i] of units d, in which no entry of G is far above its fastest rate. A
 * state's unit is how large the others can make it in that time if they are 1, as a power of two.
 */
matrix unit_ratios(matrix G, real longest) {
  int n = rows(G);
  matrix[n, n] gain = square(G / fastest_rate(G, longest));
  vector[n] d = rep_vector(1, n);
  for (hop in 2:n) d = 1 + gain * d;
  d = exp2(floor(0.5 * log2(d)));
  return rep_matrix(d', n) ./ rep_matrix(d, n);
}

/** matrix_exp(h G), worked out in those units. In the states' own it can lose every digit. */
matrix transition_over(real h, matrix G, matrix ratios) {
  matrix[rows(G), rows(G)] balanced = h * (G .* ratios);
  return matrix_exp(balanced) ./ ratios;
}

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
