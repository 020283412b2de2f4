// Logistic growth, dx/dt = r x (1 - x / kappa), solved by rk45 and observed as y = x + e.
// The noise is independent: e[i] ~ normal(0, sigma).
// The priors are those of Lambert et al. Run it on ../examples/logistic.json, which is synthetic.
functions {
  vector growth(real t, vector x, real r, real kappa) {
    return r * x .* (1 - x / kappa);
  }
}
data {
  int<lower=1> N;
  vector<lower=0>[N] t; // increasing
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
  e ~ normal(0, sigma);
}
generated quantities {
  vector[N] log_lik;
  vector[N] y_rep = to_vector(normal_rng(signal, sigma));
  for (i in 1:N) log_lik[i] = normal_lpdf(y[i] | signal[i], sigma);
}
