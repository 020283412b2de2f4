/** 1 for each time that is after `now`, and else 0. */
vector later_than(vector times, real now) {
  return ceil(fmin(fdim(times, now), 1.0));
}

/** 1 for each time that is before `now`, and else 0. */
vector earlier_than(vector times, real now) {
  return ceil(fmin(fdim(now, times), 1.0));
}

/** The first of the times that is after `now`, or a very late one. */
real first_after(vector times, real now) {
  vector[rows(times)] coming = times + 1e100 * (1 - later_than(times, now));
  return min(coming);
}

/** A root of c + b t + a t^2, chosen by the sign of `side`; or a very distant time. */
real root_of(real c, real b, real a, real side) {
  real root = 1e100;
  real discriminant = square(b) - 4 * a * c;
  if (a == 0) {
    if (b != 0) root = -c / b;
  } else if (discriminant > 0) {
    root = (side * sqrt(discriminant) - b) / (2 * a);
  }
  return fmax(fmin(root, 1e100), -1e100); // In a condition, stanli would see root's first value.
}

/**
 * When a dose begins and ends, what it adds at once, and its rate of flow.
 *
 * `dose` has the data's time, amount, rate and duration. As in NONMEM, the fraction absorbed
 * scales the duration if the rate is fixed, and the rate if the duration is. A dose with no amount
 * is part of a constant infusion. A lag is cut by a rounding error, so that a sample at the time
 * when a dose arrives sees it.
 */
row_vector course_of(data row_vector dose, real scale, real fraction, real lag, real rate,
                     real duration) {
  real size = fraction * dose[2];
  real begins = dose[1] + fdim(lag, 1e-11 * (fmax(dose[1], -dose[1]) + lag));
  row_vector[4] course;
  if (lag < 0) reject("a dose's lag is negative");
  if (dose[2] == 0) {
    course = [dose[1], dose[1] + duration, 0, scale * rate];
  } else if (dose[3] > 0 || dose[3] == -1) {
    if (!(rate > 0 && size >= 0)) reject("an infusion's rate or amount is not positive");
    course = [begins, begins + size / rate, 0, scale * rate];
  } else if (dose[4] > 0 || dose[3] == -2) {
    if (!(duration > 0)) reject("an infusion's duration is not positive");
    course = [begins, begins + duration, 0, scale * size / duration];
  } else {
    course = [begins, begins, scale * size, 0];
  }
  return course;
}

/**
 * The inverse Jacobian after `move` lowered the residual by `fall` (Broyden 1965). Each state is
 * measured by its own `squared_size`, so that their units do not matter.
 */
matrix broyden_update(matrix inverse, vector move, vector fall, vector squared_size) {
  int n = rows(move);
  vector[n] expected = rows_dot_product(inverse, rep_matrix(fall', n));
  vector[n] scaled = move ./ squared_size;
  row_vector[n] weights = columns_dot_product(inverse, rep_matrix(scaled, n));
  real size = dot_product(scaled, expected);
  matrix[n, n] updated = inverse;
  if (size != 0) updated += rep_matrix((move - expected) / size, n) .* rep_matrix(weights, n);
  return updated;
}

/** Zero if both changes of the states are within what the solver can tell apart. */
real excess(vector move, vector gain, vector squared_size, real relative) {
  return sum(fdim((square(move) + square(gain)) ./ squared_size, 100 * square(relative)));
}
