// The log density of any model, when its signal has already been worked out at theta.
// Evaluating a model with an ODE solves for the sensitivities too, which a value does not need.
// This program is never sampled: `signal` is a parameter only so that it can be passed in.
functions {
#include noise/blocks/functions.stan
}
data {
#include noise/blocks/data.stan
  int<lower=1> n_signal;
  int<lower=1> n_theta;
  array[n_theta] vector[6] prior_theta;
}
transformed data {
#include noise/blocks/transformed_data.stan
}
parameters {
  vector<lower=to_vector(prior_theta[:, 1]), upper=to_vector(prior_theta[:, 2])>[n_theta] theta;
#include noise/blocks/parameters.stan
  vector[n_signal] signal;
}
model {
  for (i in 1:n_theta) theta[i] ~ prior(prior_theta[i]);
#include noise/blocks/model.stan
}
