/**
 * The discrete Fourier transform of x[:, 1] + i x[:, 2], whose length is a power of `radix`, by the
 * method of Cooley and Tukey (1965). Each stage but the last has a block of `turns`, with its
 * twiddle factors' cosines and sines. `order` undoes the reversal of the digits.
 */
matrix fourier(matrix x, int radix, data matrix turns, array[] int order) {
  int n = rows(x);
  int m = n %/% radix;
  int stages = rows(turns) %/% n + 1;
  vector[radix] digits = cumulative_sum(rep_vector(1, radix)) - 1;
  matrix[radix, radix] angles = (2 * pi() / radix) * (digits * digits');
  matrix[radix, radix] cosines = cos(angles);
  matrix[radix, radix] sines = sin(angles);
  matrix[2 * radix, 2 * radix] butterfly
      = append_row(append_col(cosines, -sines), append_col(sines, cosines));
  matrix[n, 2] y = x;
  for (stage in 1:stages) {
    matrix[m, 2 * radix] before = to_matrix(y, m, 2 * radix);
    matrix[m, 2 * radix] after = matrix_product(before, butterfly);
    matrix[radix, m] real_part = block(after, 1, 1, m, radix)';
    matrix[radix, m] imaginary_part = block(after, 1, radix + 1, m, radix)';
    y = append_col(to_vector(real_part), to_vector(imaginary_part));
    if (stage < stages) {
      matrix[n, 2] turn = block(turns, (stage - 1) * n + 1, 1, n, 2);
      y = complex_product(y, turn);
    }
  }
  {
    vector[n] first = y[:, 1];
    vector[n] second = y[:, 2];
    return append_col(first[order], second[order]);
  }
}

/** Row by row, of complex numbers whose parts are in two columns. */
matrix complex_product(matrix a, matrix b) {
  int n = rows(a);
  vector[n] a1 = a[:, 1];
  vector[n] a2 = a[:, 2];
  vector[n] b1 = b[:, 1];
  vector[n] b2 = b[:, 2];
  vector[n] first = a1 .* b1 - a2 .* b2;
  vector[n] second = a1 .* b2 + a2 .* b1;
  return append_col(first, second);
}

/** The circular convolution of x, filled up with zeros, and a kernel with that transform. */
vector circular_convolution(vector x, matrix spectrum, int radix, data matrix turns,
                            array[] int order) {
  int n = rows(spectrum);
  vector[n] filled = append_row(x, rep_vector(0, n - rows(x)));
  matrix[n, 2] given = append_col(filled, rep_vector(0, n));
  matrix[n, 2] forth = fourier(given, radix, turns, order);
  matrix[n, 2] both = complex_product(forth, spectrum);
  matrix[n, 2] swapped = append_col(both[:, 2], both[:, 1]);
  matrix[n, 2] back = fourier(swapped, radix, turns, order);
  return back[:, 2] / n;
}

/**
 * Evenly spaced values through a measured response, by the trapezium rule. The response is `steps`
 * later than it was measured, and a fraction of a step interpolates linearly. `waves` has each
 * frequency in radians a step, and then the two parts of the response's transform.
 */
vector through_measured(vector x, real steps, data matrix waves, int radix, data matrix turns,
                        array[] int order) {
  int n = rows(waves);
  real held = fmin(fmax(steps, -rows(x) / 5.0), rows(x) / 5.0);
  real whole = floor(held);
  real part = held - whole;
  vector[n] early = whole * waves[:, 1];
  vector[n] late = early + waves[:, 1];
  vector[n] first = (1 - part) * cos(early) + part * cos(late);
  vector[n] second = (part - 1) * sin(early) - part * sin(late);
  matrix[n, 2] delay = append_col(first, second);
  matrix[n, 2] measured = block(waves, 1, 2, n, 2);
  matrix[n, 2] spectrum = complex_product(measured, delay);
  vector[rows(x)] halved = append_row(x[1] / 2, tail(x, rows(x) - 1));
  return circular_convolution(halved, spectrum, radix, turns, order);
}

/**
 * Straight lines between evenly spaced values, which begin with a jump from 0, through a Gaussian
 * with that standard deviation. All times are in steps. `lags` has the time of each result,
 * and goes round: the earliest follows the latest, and is of no use.
 */
vector through_gaussian(vector x, real steps, real width, data vector lags, int radix,
                        data matrix turns, array[] int order) {
  int n = rows(lags);
  vector[n] now = (lags - steps) / width;
  vector[n] risen = 0.5 * erfc(-now / sqrt2());
  vector[n] ramp = width * (now .* risen + exp(-0.5 * square(now)) / sqrt(2 * pi()));
  vector[n] of_rise = ramp - append_row(ramp[n], head(ramp, n - 1));
  matrix[n, 2] kernel = append_col(of_rise, rep_vector(0, n));
  matrix[n, 2] spectrum = fourier(kernel, radix, turns, order);
  vector[rows(x) - 1] rises = tail(x, rows(x) - 1) - head(x, rows(x) - 1);
  return x[1] * risen + circular_convolution(rises, spectrum, radix, turns, order);
}
