vector<lower=sigma_lower, upper=sigma_upper>[n_noise] sigma; // the innovations' standard deviation
// Those of prior_coef that are not fixed. Under correlated noise, one more follows for each censored
// value: see censored_excess.
vector<lower=coef_lower, upper=coef_upper>[n_free + n_unseen] coef;
