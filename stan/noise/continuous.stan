/**
 * Exact log likelihood of continuous-time AR(1) (Ornstein-Uhlenbeck) noise at any times.
 * Where every spacing is 1 it is ar1_lpdf.
 *
 * @param e Observations minus signal
 * @param rho Correlation over one unit of spacing, in (0, 1)
 * @param sigma Standard deviation of the innovation over one unit of spacing
 * @param spacing The rows(e) - 1 intervals between the samples
 */
real car1_lpdf(vector e, real rho, real sigma, vector spacing) {
  int n = rows(e);
  real precision = 1 - square(rho);
  vector[n - 1] decay = log(rho) * spacing;
  vector[n - 1] variance = -expm1(2 * decay) / precision;
  real sum_squares = precision * square(e[1])
                     + sum(square(e[2:n] - exp(decay) .* e[1:(n - 1)]) ./ variance);
  return innovations_density(sum_squares, n, sigma) - 0.5 * (sum(log(variance)) - log(precision));
}

/**
 * Exact log likelihood of continuous-time AR(1) noise plus white noise, by a scalar Kalman
 * filter. The two together have variance sigma^2 / (1 - rho^2).
 *
 * @param white The white noise's share of that variance, in (0, 1)
 */
real car1_white_lpdf(vector e, real rho, real white, real sigma, vector spacing) {
  int n = rows(e);
  vector[n] kept = append_row(exp(log(rho) * spacing), 0);
  vector[n] kept_squared = square(kept);
  vector[n] added = (1 - white) * (1 - kept_squared);
  real state = 0;
  real P = 1 - white;
  real sum_squares = 0;
  real log_det = 0;
  for (i in 1:n) {
    real surprise = e[i] - state;
    real variance = P + white;
    real gain = P / variance;
    sum_squares += square(surprise) / variance;
    log_det += log(variance);
    state = kept[i] * (state + gain * surprise);
    P = kept_squared[i] * gain * white + added[i];
  }
  return innovations_density(sum_squares, n, sigma / sqrt(1 - square(rho))) - 0.5 * log_det;
}
