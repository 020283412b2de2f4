/** The mean mu at each of the times t. */
vector constant_signal(data vector t, real mu) {
  return rep_vector(mu, rows(t));
}
