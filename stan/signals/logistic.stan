/** Logistic growth of u = x / kappa, which keeps the solver's tolerances free of units. */
vector logistic_rate(real t, vector u, real r) {
  return [r * u[1] * (1 - u[1])]';
}

/**
 * The solution of dx/dt = r x (1 - x / kappa) with x(0) = x0.
 *
 * @param elapsed Times, increasing and not negative
 * @param solver_times The same times as an array, with a zero raised just above zero
 * @param use_solver 1 for Stan's rk45 solver, 0 for the closed form
 */
vector logistic_signal(data vector elapsed, data array[] real solver_times, int use_solver,
                       real r, real kappa, real x0) {
  if (use_solver == 1) {
    array[size(solver_times)] vector[1] u
        = ode_rk45_tol(logistic_rate, [x0 / kappa]', 0, solver_times, 1e-7, 1e-12, 100000, r);
    return kappa * to_vector(u[:, 1]);
  } else {
    return kappa ./ (1 + (kappa / x0 - 1) * exp(-r * elapsed));
  }
}
