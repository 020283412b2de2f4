// Logistic growth, dx/dt = r x (1 - x / kappa), solved by rk45 and observed as y = x + e.
// The noise is MA(1): e[i] = v[i] + phi v[i-1], with v[i] ~ normal(0, sigma).
// The likelihood is conditional on the first observation, whose innovation is taken as zero.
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
  real<lower=-1, upper=1> phi;
}
model {
  array[N] vector[1] x = ode_rk45_tol(growth, [x0]', 0, times, 1e-8, 1e-8, 100000, r, kappa);
  vector[N] e = y - to_vector(x[:, 1]);
  vector[N] v = rep_vector(0, N);
  r ~ normal(1, 1);
  kappa ~ normal(50, 20);
  x0 ~ normal(1, 0.5);
  sigma ~ normal(1, 1);
  phi ~ normal(0, 0.5);
  for (i in 2:N) v[i] = e[i] - phi * v[i - 1];
  v[2:N] ~ normal(0, sigma); // the map from y to v has a Jacobian of 1
}
