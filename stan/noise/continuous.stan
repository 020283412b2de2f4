/** The filter of car1_lpdf, with the whitened values. */
vector car1_filter(vector e, real rho, vector spacing) {
  int n = rows(e);
  real precision = 1 - square(rho);
  vector[n - 1] decay = log(rho) * spacing;
  vector[n - 1] variance = -expm1(2 * decay) / precision;
  vector[n] white = append_row(sqrt(precision) * e[1],
                               (e[2:n] - exp(decay) .* e[1:(n - 1)]) ./ sqrt(variance));
  return as_filtered(white, sum(log(variance)) - log(precision));
}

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
  vector[rows(e) + 2] filtered = car1_filter(e, rho, spacing);
  return filtered_density(filtered, rows(e), sigma);
}

/** The filter of car1_white_lpdf, a scalar Kalman filter, with the whitened values. */
vector car1_white_filter(vector e, real rho, real white, vector spacing) {
  int n = rows(e);
  vector[n] kept = append_row(exp(log(rho) * spacing), 0);
  vector[n] kept_squared = square(kept);
  vector[n] added = (1 - white) * (1 - kept_squared);
  vector[n] surprises;
  vector[n] variances;
  real state = 0;
  real P = 1 - white;
  for (i in 1:n) {
    real surprise = e[i] - state;
    real variance = P + white;
    real gain = P / variance;
    surprises[i] = surprise;
    variances[i] = variance;
    state = kept[i] * (state + gain * surprise);
    P = kept_squared[i] * gain * white + added[i];
  }
  variances /= 1 - square(rho);
  surprises = surprises ./ sqrt(variances);
  return as_filtered(surprises, sum(log(variances)));
}

/**
 * Exact log likelihood of continuous-time AR(1) noise plus white noise. The two together have
 * variance sigma^2 / (1 - rho^2).
 *
 * @param white The white noise's share of that variance, in (0, 1)
 */
real car1_white_lpdf(vector e, real rho, real white, real sigma, vector spacing) {
  vector[rows(e) + 2] filtered = car1_white_filter(e, rho, white, spacing);
  return filtered_density(filtered, rows(e), sigma);
}
