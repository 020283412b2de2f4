// Logistic growth, dx/dt = r x (1 - x / kappa), solved by rk45 and observed as y = x + e.
// The noise is AR(1): e[i] = rho e[i-1] + v[i], with v[i] ~ normal(0, sigma).
// The likelihood is conditional on the first observation.
// The priors are those of Lambert et al. Run it on ../examples/logistic.json, which is synthetic.
functions {
  vector growth(real t, vector x, real r, real kappa) {
    return r * x .* (1 - x / kappa);
  }
}
data {
  int<lower=2> N;
  vector<lower=0>[N] t; // increasing and evenly spaced
  vector[N] y;
}
transformed data {
  array[N] real times; // the solver takes no output at the initial time itself
  for (i in 1:N) times[i] = fmax(t[i], 1e-12);
}
parameters {
  real<lower=0, upper=100> r;
  real<lower=0, upper=100> kappa;
  real<lower=0, upper=10> x0; // x at time 0
  real<lower=0> sigma;
  real<lower=-1, upper=0.99> rho;
}
transformed parameters {
  vector[N] signal;
  {
    array[N] vector[1] x = ode_rk45_tol(growth, [x0]', 0, times, 1e-8, 1e-8, 100000, r, kappa);
    signal = to_vector(x[:, 1]);
  }
}
model {
  vector[N] e = y - signal;
  r ~ normal(1, 1);
  kappa ~ normal(50, 20);
  x0 ~ normal(1, 0.5);
  sigma ~ normal(1, 1);
  rho ~ normal(0, 0.5);
  e[2:N] ~ normal(rho * e[1:(N - 1)], sigma);
}
generated quantities {
  vector[N] log_lik; // of each value given all the others, as leave-one-out checks need
  vector[N] y_rep;
  y_rep[1] = normal_rng(signal[1], sigma / sqrt(1 - square(rho)));
  for (i in 2:N) y_rep[i] = normal_rng(signal[i] + rho * (y_rep[i - 1] - signal[i - 1]), sigma);
  for (i in 1:N) {
    real before = i > 1 ? y[max(i - 1, 1)] - signal[max(i - 1, 1)] : 0;
    real after = i < N ? y[min(i + 1, N)] - signal[min(i + 1, N)] : 0;
    real precision = i > 1 && i < N ? 1 + square(rho) : 1;
    log_lik[i] = normal_lpdf(y[i] | signal[i] + rho * (before + after) / precision,
                                    sigma / sqrt(precision));
  }
}
