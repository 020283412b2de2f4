/**
 * The log of the size of noise that grows with the signal: half the log of
 * floor^2 + (1 - floor^2) |x|^(2 power). For the likelihood, divide the residuals by the size, and
 * take the sum of these logs off their log density.
 *
 * @param x The signal over its typical value, where the size is 1
 * @param coef The floor, which is the size at a signal of zero, and the power
 */
vector growing_log_size(vector x, vector coef) {
  vector[rows(x)] grown = exp(coef[2] * log(square(x) + 1e-30));
  return 0.5 * log(square(coef[1]) + (1 - square(coef[1])) * grown);
}
