// Large-amplitude AC voltammetry of a one-electron reaction in solution, observed with correlated
// noise. t is in seconds and y in uA, negative for reduction; see signals/voltammetry.stan.
// Start `frequency` close to the truth: the likelihood has many modes in it.
// Synthetic data and starting values: examples/voltammetry.json and voltammetry.inits.json.
functions {
#include noise/blocks/functions.stan
#include signals/diffusion.stan
#include signals/voltammetry.stan
}
data {
#include noise/blocks/data.stan
  // The experiment. The potential ramps from e_start to e_reverse and back, plus a sine.
  real<lower=0> concentration; // mol/cm^3
  real<lower=0> diffusion; // cm^2/s
  real<lower=0> area; // cm^2
  real<lower=0> temperature; // K
  real e_start; // V
  real e_reverse; // V
  real<lower=0> scan_rate; // V/s
  real<lower=0> amplitude; // V
  real phase; // radians

  // The discretisation. Node i is at time origin + (i - 1) h, and the cell is at rest at node 1.
  real<lower=0> h; // s
  real<lower=-h, upper=0> origin; // s
  array[n_times] int<lower=1> node; // the last node that is not after each sample
  vector<lower=0, upper=1>[n_times] past_node; // how far past it the sample is, in units of h
  int<lower=5> n_modes; // for diffusion
  int<lower=1> sweeps; // Newton steps: 1 serves a few ohms, 6 a few hundred

  vector[6] prior_k0;
  vector[6] prior_e0;
  vector[6] prior_alpha;
  vector[6] prior_c_dl;
  vector[6] prior_r_u;
  vector[6] prior_frequency;
}
transformed data {
  int B = 32; // nodes in a block
  int n_nodes = 4 * B * (max(node) %/% (4 * B) + 1);
  real faraday = 96485.3328959;
  real thermal = 8.314459848 * temperature / faraday;
  real speed = sqrt(diffusion / h);
  real charge = faraday * area * concentration;
  real slope = e_reverse > e_start ? scan_rate : -scan_rate;
  vector[n_nodes] node_time = origin + h * cumulative_sum(rep_vector(1, n_nodes));
  vector[n_nodes] since_turn = fdim(node_time, (e_reverse - e_start) / slope);
  vector[n_nodes] ramp = e_start + slope * (node_time - 2 * since_turn);
  matrix[n_modes, 2] modes = diffusion_modes(n_modes, n_nodes);
  matrix[n_modes, B + 1] faded = mode_powers(modes[:, 2], B + 1);
  matrix[B, B] within = diffusion_block(B);
  matrix[B, n_modes] recall = diag_pre_multiply(modes[:, 1], faded[:, 1:B])';
  matrix[n_modes, B] store;
  vector[n_modes] fade = faded[:, B + 1];
#include noise/blocks/transformed_data.stan
  for (i in 1:B) store[:, i] = faded[:, B + 1 - i];
}
parameters {
  real<lower=prior_k0[1], upper=prior_k0[2]> k0; // rate constant, cm/s
  real<lower=prior_e0[1], upper=prior_e0[2]> e0; // formal potential, V
  real<lower=prior_alpha[1], upper=prior_alpha[2]> alpha; // transfer coefficient
  real<lower=prior_c_dl[1], upper=prior_c_dl[2]> c_dl; // double-layer capacitance, F/cm^2
  real<lower=prior_r_u[1], upper=prior_r_u[2]> r_u; // uncompensated resistance, ohms
  real<lower=prior_frequency[1], upper=prior_frequency[2]> frequency; // of the sine, Hz
#include noise/blocks/parameters.stan
}
model {
  vector[n_times] signal;
#include signals/voltammetry_call.stan
  k0 ~ prior(prior_k0);
  e0 ~ prior(prior_e0);
  alpha ~ prior(prior_alpha);
  c_dl ~ prior(prior_c_dl);
  r_u ~ prior(prior_r_u);
  frequency ~ prior(prior_frequency);
#include noise/blocks/model.stan
}
generated quantities {
  vector[save_signal ? n_times : 0] signal;
  if (save_signal) {
#include signals/voltammetry_call.stan
  }
}
