// Diffusion to a planar electrode. It is linear, so the product's share theta at the surface is
// the flux j convolved with 1 / sqrt(pi t). Taking j as linear between nodes h apart, which is of
// second order, theta[n] = sqrt(h) sum_k w[k] j[n - k]. The weights fade like a sum of decaying
// modes, which carry all that happened before the current block of nodes.

/** The weight w[k] of the flux k nodes ago. */
real diffusion_weight(int k) {
  real second_difference = k == 0 ? 1.0 : (k + 1) ^ 1.5 - 2 * k ^ 1.5 + (k - 1) ^ 1.5;
  return second_difference * 4 / (3 * sqrt(pi()));
}

/** The weights among B neighbouring nodes: element (i, j) is w[i - j]. */
matrix diffusion_block(int B) {
  matrix[B, B] W = rep_matrix(0, B, B);
  vector[B] w;
  for (i in 1:B) w[i] = diffusion_weight(i - 1);
  for (j in 1:B) W[j:B, j] = w[1:(B - j + 1)];
  return W;
}

/**
 * M modes such that w[k] = sum_m size[m] kept[m]^(k - 1), for k from 1 to n.
 *
 * They are the trapezoid rule, in log(rate), for 1 / sqrt(pi t) as an integral over rates of
 * exp(-rate t) / (pi sqrt(rate)). One mode stands for all that are too slow to fade within
 * n nodes, and one, with kept = 0, for all that are gone after a node.
 *
 * @return The columns size and kept
 */
matrix diffusion_modes(int M, int n) {
  real slowest = 0.03 / n;
  real ratio = (10 / slowest) ^ (1.0 / (M - 3));
  matrix[M, 2] modes;
  for (m in 1:(M - 1)) {
    real rate = slowest * ratio ^ (m - 2);
    real weight = log(ratio) * sqrt(rate) / pi();
    if (m == 1) {
      weight /= 1 - ratio ^ (-0.5);
      rate *= (1 - ratio ^ (-0.5)) / (1 - ratio ^ (-1.5));
    }
    modes[m] = [weight * square(expm1(-rate) / rate), exp(-rate)];
  }
  modes[M] = [diffusion_weight(1) - sum(modes[1:(M - 1), 1]), 0];
  return modes;
}

/** Element (m, i) is kept[m]^(i - 1), for i from 1 to B. */
matrix mode_powers(vector kept, int B) {
  matrix[rows(kept), B] powers_kept;
  powers_kept[:, 1] = rep_vector(1, rows(kept));
  for (i in 2:B) powers_kept[:, i] = powers_kept[:, i - 1] .* kept;
  return powers_kept;
}

/**
 * Solve resistance .* j + (the weights convolved with j) = push, one block of nodes at a time.
 *
 * @param within From diffusion_block. Its size must divide the number of nodes.
 * @param recall The modes' effect on each node of a block
 * @param store Each node's effect on the modes at the start of the next block
 * @param fade What remains of each mode after a block
 */
vector solve_flux(vector resistance, vector push, data matrix within, data matrix recall,
                  data matrix store, data vector fade) {
  int B = rows(within);
  vector[rows(fade)] history = rep_vector(0, rows(fade));
  vector[rows(push)] j;
  for (k in 1:(rows(push) %/% B)) {
    int first = (k - 1) * B + 1;
    vector[B] flux = mdivide_left_tri_low(add_diag(within, segment(resistance, first, B)),
                                          segment(push, first, B) - recall * history);
    history = fade .* history + store * flux;
    j[first:(k * B)] = flux;
  }
  return j;
}
