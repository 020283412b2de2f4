// For generated quantities: each residual's log density given all the others, which is what
// leave-one-out cross-validation needs, and draws of new noise. The densities come from a Kalman
// filter and its backward pass (de Jong 1989, JASA 84, 1085).

/** Each residual's log density given the others, under AR(1) noise with a share of white noise. */
vector first_order_loo(vector e, real rho, real white, real sigma, vector spacing) {
  int n = rows(e);
  real total = square(sigma) / (1 - square(rho));
  vector[n] kept = append_row(pow(rho, spacing), 0);
  vector[n] u;
  vector[n] D;
  vector[n] gain;
  real x = 0; // the state's mean, and on the way back its score
  real P = (1 - white) * total; // its variance, and on the way back its information
  for (i in 1:n) {
    D[i] = 1 / (P + white * total);
    u[i] = D[i] * (e[i] - x);
    gain[i] = kept[i] * P * D[i];
    x = kept[i] * x + gain[i] * (e[i] - x);
    P = kept[i] * P * (kept[i] - gain[i]) + (1 - white) * total * (1 - square(kept[i]));
  }
  for (back in 1:n) {
    int i = n + 1 - back;
    real information = D[i] + square(kept[i] - gain[i]) * P;
    u[i] -= gain[i] * x;
    D[i] += square(gain[i]) * P;
    x = u[i] + kept[i] * x;
    P = information;
  }
  return 0.5 * (log(D / (2 * pi())) - square(u) ./ D);
}

/** A draw of that noise. */
vector first_order_rng(real rho, real white, real sigma, vector spacing) {
  int n = rows(spacing) + 1;
  vector[n] x = to_vector(normal_rng(rep_vector(0, n), 1));
  vector[n] scatter = to_vector(normal_rng(rep_vector(0, n), 1));
  for (i in 2:n) x[i] = rho ^ spacing[i - 1] * x[i - 1] + sqrt(1 - rho ^ (2 * spacing[i - 1])) * x[i];
  return sigma / sqrt(1 - square(rho)) * (sqrt(1 - white) * x + sqrt(white) * scatter);
}

/**
 * The transition of ARMA noise whose state begins with the noise itself, and beside it the
 * covariance that one step adds.
 */
matrix arma_state_space(vector rho, vector phi) {
  int r = rows(rho) > rows(phi) ? rows(rho) : rows(phi) + 1;
  vector[r] a = append_row(rho, rep_vector(0, r - rows(rho)));
  vector[r] b = append_row(1, append_row(phi, rep_vector(0, r - 1 - rows(phi))));
  return append_col(companion(a), b * b');
}

/** Each residual's log density given the others, under ARMA noise. `steps` is from grid_steps. */
vector arma_loo(vector e, vector rho, vector phi, real sigma, vector steps) {
  int n = rows(e);
  int r = rows(rho) > rows(phi) ? rows(rho) : rows(phi) + 1;
  matrix[r, 2 * r] both = arma_state_space(rho, phi);
  matrix[r, r] T = both[:, 1:r];
  matrix[r, r] Q = square(sigma) * both[:, (r + 1):(2 * r)];
  matrix[r, r] P = stationary_covariance(T, Q);
  vector[r] x = rep_vector(0, r);
  vector[n] u;
  vector[n] D;
  matrix[r, n] gain;
  array[n] matrix[r, r] onward;
  for (i in 1:n) {
    real now = steps[i];
    D[i] = 1 / P[1, 1];
    u[i] = D[i] * (e[i] - x[1]);
    gain[:, i] = D[i] * P[:, 1];
    x += u[i] * P[:, 1];
    P -= gain[:, i] * P[1];
    onward[i] = diag_matrix(rep_vector(1, r));
    while (i < n && now < steps[i < n ? i + 1 : n]) {
      onward[i] = T * onward[i];
      P = sandwich(T, P) + Q;
      now += 1;
    }
    x = onward[i] * x;
  }
  x = rep_vector(0, r);
  P = rep_matrix(0, r, r);
  for (back in 1:n) {
    int i = n + 1 - back;
    vector[r] K = onward[i] * gain[:, i];
    matrix[r, r] L = onward[i];
    real first = D[i];
    L[:, 1] -= K;
    u[i] -= dot_product(K, x);
    D[i] += dot_product(K, P * K);
    x = onward[i]' * x;
    x[1] += u[i];
    P = sandwich(L', P);
    P[1, 1] += first;
  }
  return 0.5 * (log(D / (2 * pi())) - square(u) ./ D);
}

/** A draw of that noise. */
vector arma_rng(vector rho, vector phi, real sigma, vector steps) {
  int r = rows(rho) > rows(phi) ? rows(rho) : rows(phi) + 1;
  matrix[r, 2 * r] both = arma_state_space(rho, phi);
  matrix[r, r] T = both[:, 1:r];
  matrix[r, r] Q = both[:, (r + 1):(2 * r)];
  matrix[r, r] P = stationary_covariance(T, Q);
  vector[r] x = multi_normal_rng(rep_vector(0, r), add_diag(0.5 * (P + P'), 1e-10));
  vector[rows(steps)] e;
  real now = 1;
  for (i in 1:rows(steps)) {
    while (now < steps[i]) {
      x = T * x + normal_rng(0, 1) * Q[:, 1];
      now += 1;
    }
    e[i] = sigma * x[1];
  }
  return e;
}

/** The first-order noise whose whitened values are w, at sigma = 1. */
vector first_order_coloured(vector w, real rho, real white, vector spacing) {
  int n = rows(w);
  real total = 1 / (1 - square(rho));
  vector[n] kept = append_row(pow(rho, spacing), 0);
  vector[n] e;
  real x = 0;
  real P = (1 - white) * total;
  for (i in 1:n) {
    real variance = P + white * total;
    e[i] = x + sqrt(variance) * w[i];
    x = kept[i] * (x + P / variance * (e[i] - x));
    P = square(kept[i]) * P * (1 - P / variance) + (1 - white) * total * (1 - square(kept[i]));
  }
  return e;
}

/** The same for ARMA noise. */
vector arma_coloured(vector w, vector rho, vector phi, vector steps) {
  int n = rows(w);
  int r = rows(rho) > rows(phi) ? rows(rho) : rows(phi) + 1;
  matrix[r, 2 * r] both = arma_state_space(rho, phi);
  matrix[r, r] T = both[:, 1:r];
  matrix[r, r] Q = both[:, (r + 1):(2 * r)];
  matrix[r, r] P = stationary_covariance(T, Q);
  vector[r] x = rep_vector(0, r);
  vector[n] e;
  for (i in 1:n) {
    real now = steps[i];
    vector[r] root = P[:, 1] / sqrt(P[1, 1]);
    x += w[i] * root;
    e[i] = x[1];
    P -= root * root';
    while (i < n && now < steps[i < n ? i + 1 : n]) {
      x = T * x;
      P = sandwich(T, P) + Q;
      now += 1;
    }
  }
  return e;
}

/** A sum of the waves of slow.stan, whose amplitudes are normal with these means and variances. */
vector waves_rng(vector centre, vector spread, matrix waves, vector progress) {
  int n = rows(progress);
  int K = rows(waves);
  vector[K] amplitudes = centre + sqrt(spread) .* to_vector(normal_rng(rep_vector(0, K), 1));
  if (n == 1) {
    return amplitudes;
  } else {
    int stride = knot_stride(n);
    vector[K] at_knots = waves[:, 1:K]' * amplitudes;
    vector[n] total;
    for (i in 1:n) {
      int k = min((i - 1) %/% stride + 1, K - 1);
      total[i] = (1 - progress[i]) * at_knots[k] + progress[i] * at_knots[k + 1];
    }
    return total;
  }
}
