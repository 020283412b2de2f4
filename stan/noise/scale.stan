/**
 * The log of the size of noise that grows with the signal: half the log of
 * floor^2 + (1 - floor^2) |x|^(2 power) + (step / sigma)^2 / 12. For the likelihood, divide the
 * residuals by the size, and take the sum of these logs off their log density.
 *
 * @param x The signal over its typical value, where the size is 1
 * @param coef The floor, the power, and the step to which the data were rounded, or 0
 */
vector growing_log_size(vector x, vector coef, real sigma) {
  vector[rows(x)] grown = exp(coef[2] * log(square(x) + 1e-30));
  real least = square(coef[1]) + square(coef[3] / sigma) / 12;
  return 0.5 * log(least + (1 - square(coef[1])) * grown);
}
