/** The weight of a prior's family below x if `side` is 1, and above x if it is -1. */
real prior_tail(real x, data vector prior, real side) {
  real z; // x, on the scale of the standard distribution
  if (prior[3] == 0) return 0.5 + side * ((x - prior[4]) / (prior[5] - prior[4]) - 0.5);
  if (prior[3] == 9) return 0.5 + side * (log(x / prior[4]) / log(prior[5] / prior[4]) - 0.5);
  if (prior[3] == 5) return (1 + side) / 2 - side * exp(-prior[4] * x);
  z = side * ((prior[3] == 2 ? log(x) : x) - prior[4]) / prior[5];
  if (prior[3] == 6) return 0.5 + atan(z) / pi();
  if (prior[3] == 10) return z < 0 ? exp(z) / 2 : 1 - exp(-z) / 2;
  return erfc(-z / sqrt(2.0)) / 2;
}

/** The inverse of prior_tail. */
real prior_quantile(real p, data vector prior, real side) {
  real z;
  if (prior[3] == 0) return prior[4] + (0.5 + side * (p - 0.5)) * (prior[5] - prior[4]);
  if (prior[3] == 9) return prior[4] * exp((0.5 + side * (p - 0.5)) * log(prior[5] / prior[4]));
  if (prior[3] == 5) return -log((1 + side) / 2 - side * p) / prior[4];
  if (prior[3] == 6) z = tan(pi() * (p - 0.5));
  else if (prior[3] == 10) z = p < 0.5 ? log(2 * p) : -log(2 * (1 - p));
  else z = inv_Phi(p);
  z = prior[4] + side * prior[5] * z;
  return prior[3] == 2 ? exp(z) : z;
}

/** The weight beyond a bound, as in prior_tail. The bound may be at an end of the support. */
real tail_at_bound(real bound, data vector prior, real side, real outside) {
  real weight = outside;
  int positive = prior[3] == 2;
  if (bound > (positive ? 0 : -1e300) && bound < 1e300) weight = prior_tail(bound, prior, side);
  return weight;
}

/**
 * cut_prior_quantile for a normal or lognormal prior whose weight beyond the bound `near` would
 * underflow. At z + d standard deviations, that weight has fallen by exp(-d (z + 1 / z) - d^2 / 2).
 */
real far_quantile(real share, data vector prior, real near, real far, real side) {
  real z = side * (prior[4] - (prior[3] == 2 ? log(near) : near)) / prior[5];
  real rate = z + 1 / z;
  real room = 40; // up to the other bound
  real fall;
  real x;
  if (far > (prior[3] == 2 ? 0 : -1e300) && far < 1e300)
    room = side * (prior[4] - (prior[3] == 2 ? log(far) : far)) / prior[5] - z;
  fall = -log(1 - share + share * exp(-room * (rate + room / 2)));
  x = prior[4] - side * prior[5] * (z + sqrt(square(rate) + 2 * fall) - rate);
  return prior[3] == 2 ? exp(x) : x;
}

/**
 * The value that has the share `quantile` of a prior below it, when that is cut to lie between
 * `from` and `to` as well as its own bounds. If `quantile` is uniform, the value has the cut prior.
 * Weights are counted from the end that `side` names, near which they keep their digits.
 */
real cut_prior_quantile(real quantile, data vector prior, real from, real to, real side) {
  real first = tail_at_bound(fmax(from, prior[1]), prior, side, (1 - side) / 2);
  real last = tail_at_bound(fmin(to, prior[2]), prior, side, (1 + side) / 2);
  real low = fmax(from, prior[1]);
  real high = fmin(to, prior[2]);
  if ((prior[3] == 1 || prior[3] == 2) && first + last < 1e-200)
    return side < 0 ? far_quantile(quantile, prior, low, high, side)
                    : far_quantile(1 - quantile, prior, high, low, side);
  return prior_quantile((1 - quantile) * first + quantile * last, prior, side);
}
