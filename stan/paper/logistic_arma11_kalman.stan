// Logistic growth, dx/dt = r x (1 - x / kappa), solved by rk45 and observed as y = x + e.
// The noise is ARMA(1,1): e[i] = rho e[i-1] + v[i] + phi v[i-1], with v[i] ~ normal(0, sigma).
// The likelihood is the exact one, from a Kalman filter that starts in the stationary state.
// The priors are those of Lambert et al. Run it on ../examples/logistic.json, which is synthetic.
functions {
  vector growth(real t, vector x, real r, real kappa) {
    return r * x .* (1 - x / kappa);
  }

  /** The filter carries the forecast of the next residual, and that forecast's variance. */
  real arma11_lpdf(vector e, real rho, real phi, real sigma) {
    vector[rows(e)] forecast;
    vector[rows(e)] variance; // over sigma^2
    forecast[1] = 0;
    variance[1] = 1 + square(rho + phi) / (1 - square(rho));
    for (i in 2:rows(e)) {
      // What was not foreseen of the last residual is the innovation v, as far as it can be known.
      real v = (e[i - 1] - forecast[i - 1]) / variance[i - 1];
      forecast[i] = rho * e[i - 1] + phi * v;
      variance[i] = 1 + square(phi) * (1 - 1 / variance[i - 1]);
    }
    return normal_lpdf(e | forecast, sigma * sqrt(variance));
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
  real<lower=-1, upper=1> phi;
}
model {
  array[N] vector[1] x = ode_rk45_tol(growth, [x0]', 0, times, 1e-8, 1e-8, 100000, r, kappa);
  vector[N] e = y - to_vector(x[:, 1]);
  r ~ normal(1, 1);
  kappa ~ normal(50, 20);
  x0 ~ normal(1, 0.5);
  sigma ~ normal(1, 1);
  rho ~ normal(0, 0.5);
  phi ~ normal(0, 0.5);
  e ~ arma11(rho, phi, sigma);
}
