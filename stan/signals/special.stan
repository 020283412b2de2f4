/**
 * The exponential integral E1 of a positive x, to 12 digits. Below 3 it is a power series, and
 * above it a continued fraction (Abramowitz and Stegun 5.1.11 and 5.1.22). Each is held at 3
 * beyond its range, so their product needs no branch.
 */
real exp1(real x) {
  real low = fmin(x, 3.0);
  real high = fmax(x, 3.0);
  real series = 0;
  real fraction = high + 57;
  for (i in 1:28) {
    real k = 29 - i;
    series = low * (inv(square(k)) - series / k);
    fraction = high + (2 * k - 1) - square(k) / fraction;
  }
  return (series - log(low) - 0.57721566490153286) * exp(-high) / fraction / 0.013048381094197037;
}

/** The same, of each element. */
vector exp1_of_each(vector x) {
  vector[rows(x)] low = fmin(x, 3.0);
  vector[rows(x)] high = fmax(x, 3.0);
  vector[rows(x)] series = rep_vector(0, rows(x));
  vector[rows(x)] fraction = high + 57;
  for (i in 1:28) {
    real k = 29 - i;
    series = low .* (inv(square(k)) - series / k);
    fraction = high + (2 * k - 1) - square(k) ./ fraction;
  }
  return ((series - log(low) - 0.57721566490153286) .* exp(-high)) ./ fraction / 0.013048381094197037;
}
