// A constant mean observed with correlated noise: y = mu + noise.
// Synthetic data and starting values: examples/constant.json and constant.inits.json.
functions {
#include noise/blocks/functions.stan
}
data {
#include noise/blocks/data.stan
  vector[6] prior_mu;
}
transformed data {
#include noise/blocks/transformed_data.stan
}
parameters {
  real<lower=prior_mu[1], upper=prior_mu[2]> mu;
#include noise/blocks/parameters.stan
}
model {
  vector[n_times] signal = rep_vector(mu, n_times);
  mu ~ prior(prior_mu);
#include noise/blocks/model.stan
}
generated quantities {
  vector[save_signal ? n_times : 0] signal;
  if (save_signal) signal = rep_vector(mu, n_times);
}
