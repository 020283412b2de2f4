// A censored value is only known to lie beyond a limit. Its side is 1 if it is above that limit and
// -1 if below, and its margin is how far the signal lies on that side, in units of sigma.

/** Number of values whose side is not 0. */
int count_censored(data vector side) {
  int count = 0;
  for (i in 1:rows(side)) {
    if (side[i] != 0) count += 1;
  }
  return count;
}

/**
 * Under independent noise, what turns the density of censored residuals that were set to 0 into
 * the probability of their sides.
 */
real censored_independent(vector margin, real sigma) {
  return normal_lcdf(margin | 0, 1) - innovations_density(0.0, rows(margin), sigma);
}

/**
 * Under correlated noise each censored value is sampled. It lies this far beyond its limit, in
 * units of sigma. Where the signal is well beyond, `unseen` is just the standardised noise.
 */
vector censored_excess(vector margin, vector unseen) {
  return log1p_exp(margin + unseen);
}

/** The log Jacobian of the censored values, as functions of `unseen`. */
real censored_log_stretch(vector margin, vector unseen, real sigma) {
  return rows(margin) * log(sigma) - sum(log1p_exp(-margin - unseen));
}
