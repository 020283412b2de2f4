// A delayed input is its first value plus its changes. Each change is a jump and a bend, which is
// a change of slope. It has a row in `jump` and in `bend`, whose columns are the inputs.

/** What the changes with 1 in `arrived` add to each input's straight line, at the time `at`. */
row_vector changed_by(vector arrived, real at, vector arrives, matrix jump, matrix bend) {
  vector[rows(arrives)] elapsed = arrived .* (at - arrives);
  return columns_dot_product(jump, rep_matrix(arrived, cols(jump)))
         + columns_dot_product(bend, rep_matrix(elapsed, cols(bend)));
}

/** What the changes of one input have added to it by each of the times t. */
vector changed_at(vector t, vector arrives, data vector jump, data vector bend) {
  vector[rows(t)] total = rep_vector(0, rows(t));
  for (c in 1:rows(arrives)) {
    if (jump[c] != 0) total += jump[c] * (1 - ceil(fmin(fdim(arrives[c], t), 1.0)));
    if (bend[c] != 0) total += bend[c] * fdim(t, arrives[c]);
  }
  return total;
}
