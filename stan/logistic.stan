// Logistic growth observed with correlated noise: dx/dt = r x (1 - x / kappa), y = x + noise.
// Synthetic data and starting values: examples/logistic.json and logistic.inits.json.
functions {
#include noise/blocks/functions.stan
#include signals/exponentials.stan
#include signals/logistic.stan
}
data {
#include noise/blocks/data.stan
  real<upper=t[1]> t0; // the time at which x is x0
  int<lower=0, upper=1> use_solver; // 1: ode_rk45. 0: the closed form.
  vector[6] prior_r;
  vector[6] prior_kappa;
  vector[6] prior_x0;
}
transformed data {
  vector[n_times] elapsed = t - t0;
  int even = evenly_spaced(t);
  array[n_times] real solver_times = to_array_1d(elapsed);
#include noise/blocks/transformed_data.stan
  // Stan's solvers refuse an output at the initial time itself.
  solver_times[1] = fmax(elapsed[1], 1e-12 * elapsed[2]);
}
parameters {
  real<lower=prior_r[1], upper=prior_r[2]> r; // growth rate
  real<lower=prior_kappa[1], upper=prior_kappa[2]> kappa; // carrying capacity
  real<lower=prior_x0[1], upper=prior_x0[2]> x0; // size at t0
#include noise/blocks/parameters.stan
}
model {
  vector[n_times] signal = logistic_signal(elapsed, solver_times, use_solver, even, r, kappa, x0);
  r ~ prior(prior_r);
  kappa ~ prior(prior_kappa);
  x0 ~ prior(prior_x0);
#include noise/blocks/model.stan
}
generated quantities {
  vector[save_signal ? n_times : 0] signal;
  if (save_signal) signal = logistic_signal(elapsed, solver_times, use_solver, even, r, kappa, x0);
}
