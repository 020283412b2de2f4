// The hERG potassium current under voltage clamp, observed with correlated noise.
// Units: seconds, volts and pA, so g_kr is in pS. The model is in signals/herg.stan.
// Synthetic data and starting values: examples/herg.json and herg.inits.json.
functions {
#include noise/blocks/functions.stan
#include signals/exponentials.stan
#include signals/protocol.stan
#include signals/herg.stan
}
data {
#include noise/blocks/data.stan
  // The protocol. In segment k the voltage goes from v_from[k] to v_to[k]: a step or a ramp.
  int<lower=1> n_segments;
  vector[n_segments + 1] boundary; // the times at which the segments begin and the last ends
  vector[n_segments] v_from;
  vector[n_segments] v_to;
  real<lower=1e-9> hold; // time spent at the first voltage beforehand, from a = 0 and r = 1
  real e_k; // reversal potential
  int<lower=0, upper=1> use_solver; // 1: ode_rk45. 0: the fast path.
  real<lower=1e-6> ramp_resolution; // the fast path cuts ramps into pieces of this many volts
  vector[6] prior_g_kr;
  vector[6] prior_p1;
  vector[6] prior_p2;
  vector[6] prior_p3;
  vector[6] prior_p4;
  vector[6] prior_p5;
  vector[6] prior_p6;
  vector[6] prior_p7;
  vector[6] prior_p8;
}
transformed data {
#include noise/blocks/transformed_data.stan
#include signals/herg_layout.stan
}
parameters {
  real<lower=prior_g_kr[1], upper=prior_g_kr[2]> g_kr;
  real<lower=prior_p1[1], upper=prior_p1[2]> p1;
  real<lower=prior_p2[1], upper=prior_p2[2]> p2;
  real<lower=prior_p3[1], upper=prior_p3[2]> p3;
  real<lower=prior_p4[1], upper=prior_p4[2]> p4;
  real<lower=prior_p5[1], upper=prior_p5[2]> p5;
  real<lower=prior_p6[1], upper=prior_p6[2]> p6;
  real<lower=prior_p7[1], upper=prior_p7[2]> p7;
  real<lower=prior_p8[1], upper=prior_p8[2]> p8;
#include noise/blocks/parameters.stan
}
model {
  vector[n_times] signal;
#include signals/herg_call.stan
  g_kr ~ prior(prior_g_kr);
  p1 ~ prior(prior_p1);
  p2 ~ prior(prior_p2);
  p3 ~ prior(prior_p3);
  p4 ~ prior(prior_p4);
  p5 ~ prior(prior_p5);
  p6 ~ prior(prior_p6);
  p7 ~ prior(prior_p7);
  p8 ~ prior(prior_p8);
#include noise/blocks/model.stan
}
generated quantities {
  vector[save_signal ? n_times : 0] signal;
  if (save_signal) {
#include signals/herg_call.stan
  }
}
