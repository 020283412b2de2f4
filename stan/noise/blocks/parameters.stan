vector<lower=sigma_lower, upper=sigma_upper>[n_noise] sigma; // the innovations' standard deviation
vector<lower=coef_lower, upper=coef_upper>[n_free] coef; // those of prior_coef that are not fixed
vector[n_unseen] unseen; // for censored values under correlated noise: see censored_excess
