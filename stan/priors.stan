/**
 * Log density of a prior that is given as data.
 *
 * A prior is the six numbers [lower, upper, family, a, b, c]. The bounds belong in
 * the parameter's declaration and may be infinite. Unused arguments are ignored.
 *
 *   0  uniform between the bounds    5  exponential(a)
 *   1  normal(a, b)                  6  cauchy(a, b)
 *   2  lognormal(a, b)               7  student_t(a, b, c)
 *   3  gamma(a, b), b is a rate      8  inv_gamma(a, b)
 *   4  beta(a, b)                    9  log-uniform between the bounds
 *                                   10  double_exponential(a, b)
 *
 * Truncation by the bounds only changes a constant, which is left out.
 */
real prior_lpdf(real x, data vector prior) {
  if (prior[3] == 1) return normal_lpdf(x | prior[4], prior[5]);
  if (prior[3] == 2) return lognormal_lpdf(x | prior[4], prior[5]);
  if (prior[3] == 3) return gamma_lpdf(x | prior[4], prior[5]);
  if (prior[3] == 4) return beta_lpdf(x | prior[4], prior[5]);
  if (prior[3] == 5) return exponential_lpdf(x | prior[4]);
  if (prior[3] == 6) return cauchy_lpdf(x | prior[4], prior[5]);
  if (prior[3] == 7) return student_t_lpdf(x | prior[4], prior[5], prior[6]);
  if (prior[3] == 8) return inv_gamma_lpdf(x | prior[4], prior[5]);
  if (prior[3] == 9) return -log(x);
  if (prior[3] == 10) return double_exponential_lpdf(x | prior[4], prior[5]);
  if (prior[3] != 0) reject("A prior's third element, its family, must be 0 to 10, not ", prior[3]);
  return 0;
}
