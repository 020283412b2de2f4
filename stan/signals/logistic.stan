/** The solution of dx/dt = r x (1 - x / kappa) at the times t, where x is x0 at the time t0. */
vector logistic_curve(data vector t, data real t0, real r, real kappa, real x0) {
  return kappa ./ (1 + (kappa / x0 - 1) * exp(-r * (t - t0)));
}

/** Logistic growth of u = x / kappa, which keeps the solver's tolerances free of units. */
vector logistic_rate(real t, vector u, real r) {
  return [r * u[1] * (1 - u[1])]';
}

/** The same curve by Stan's rk45 solver, at positive times since x was x0. */
vector logistic_solved(data array[] real elapsed, real r, real kappa, real x0) {
  array[size(elapsed)] vector[1] u
      = ode_rk45_tol(logistic_rate, [x0 / kappa]', 0, elapsed, 1e-7, 1e-12, 100000, r);
  return kappa * to_vector(u[:, 1]);
}

/**
 * Either of those, with x(0) = x0.
 *
 * @param elapsed Times, increasing and not negative
 * @param solver_times The same times as an array, with a zero raised just above zero
 * @param use_solver 1 for Stan's rk45 solver, 0 for the closed form
 * @param even 1 if the times are evenly spaced, which makes the closed form quicker
 */
vector logistic_signal(data vector elapsed, data array[] real solver_times, int use_solver,
                       int even, real r, real kappa, real x0) {
  int n = rows(elapsed);
  if (use_solver == 1) {
    return logistic_solved(solver_times, r, kappa, x0);
  } else if (even == 1) {
    vector[2] amplitude = [1 / kappa, 1 / x0 - 1 / kappa]';
    vector[2] speed = [0, r]';
    return 1 ./ exponential_sum(amplitude, speed, elapsed[1],
                                (elapsed[n] - elapsed[1]) / (n - 1), n);
  } else {
    return logistic_curve(elapsed, 0.0, r, kappa, x0);
  }
}
