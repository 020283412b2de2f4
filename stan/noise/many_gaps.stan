// The corrections of kalman_filter for a series with many gaps, in operations on long vectors.
//
// Each run, with the gap after it, is a link. Given the state's error x on entering it, the link
// has the weight exp(score' x - x' J x / 2), and it passes on an error of normal(F x + shift, C).
// Two links make one of the same form, so joining neighbours in pairs leaves one in log2 steps.
//
// Here a matrix is a list of small matrices: each row holds one of them, column after column.

/** 1 if there are enough gaps to gain by this, and a table of all their lengths is short. */
int many_gaps(array[] int run_gap, int n) {
  return size(run_gap) > 100 && max(run_gap) <= n;
}

/** Row by row, A B, where A has `inner` columns. */
matrix each_product(matrix A, matrix B, int inner) {
  int m = cols(A) %/% inner;
  int n = cols(B) %/% inner;
  matrix[rows(A), m * n] product;
  for (j in 1:n) {
    for (i in 1:m) {
      vector[rows(A)] total = rep_vector(0, rows(A));
      for (k in 1:inner) {
        vector[rows(A)] left = A[:, (k - 1) * m + i];
        vector[rows(A)] right = B[:, (j - 1) * inner + k];
        if (k == 1) total = left .* right;
        else total += left .* right;
      }
      product[:, (j - 1) * m + i] = total;
    }
  }
  return product;
}

/** Row by row, the transpose of an r by r matrix. */
matrix each_transposed(matrix A, int r) {
  matrix[rows(A), r * r] turned;
  for (i in 1:r) {
    for (j in 1:r) turned[:, (j - 1) * r + i] = A[:, (i - 1) * r + j];
  }
  return turned;
}

/** Row m is the sum of the rows before row m. */
matrix sums_before(matrix A) {
  matrix[rows(A) + 1, cols(A)] sums;
  for (j in 1:cols(A)) {
    vector[rows(A) + 1] column = append_row(0, A[:, j]);
    sums[:, j] = cumulative_sum(column);
  }
  return sums;
}

/** Row m + 1 is companion(a)^m, for m from 0 to n. */
matrix companion_powers(vector a, int n) {
  int r = rows(a);
  matrix[r, r] T = companion(a);
  matrix[r, n + r] top = observed_powers(T, n + r);
  matrix[n + 1, r * r] table;
  for (j in 1:r) {
    vector[n + r] first = top[j]';
    vector[n + r] later = first;
    for (i in 1:r) {
      table[:, (j - 1) * r + i] = head(later, n + 1);
      later = append_row(tail(later, n + r - 1), 0) - a[i] * first;
    }
  }
  return table;
}

/**
 * Join each link to the next. A row is F, C, J, shift, score, and then what the link has so far
 * added to the sum of squares and to the log determinant.
 */
matrix joined_links(matrix early, matrix late, int r) {
  int n = rows(early);
  int s = r * r;
  matrix[n, s] F1 = early[:, 1:s];
  matrix[n, s] F2 = late[:, 1:s];
  matrix[n, s] J2 = late[:, (2 * s + 1):(3 * s)];
  matrix[n, r] shift1 = early[:, (3 * s + 1):(3 * s + r)];
  matrix[n, r] score2 = late[:, (3 * s + r + 1):(3 * s + 2 * r)];
  matrix[n, r] surprise = score2 - each_product(J2, shift1, r);
  matrix[n, s] updated = early[:, (s + 1):(2 * s)];
  matrix[n, s] rest = J2;
  vector[n] spread = rep_vector(1, n);
  // J2 is a sum of r matrices of rank one, each of which updates C as one observation would.
  for (k in 1:r) {
    matrix[n, r] axis = rest[:, ((k - 1) * r + 1):(k * r)];
    matrix[n, r] gain = each_product(updated, axis, r);
    vector[n] weight = axis[:, k] + 1e-13 * (1 + J2[:, (k - 1) * r + k]); // J2 may be singular
    vector[n] variance = weight + each_product(axis, gain, r)[:, 1];
    matrix[n, r] scaled = gain ./ rep_matrix(variance, r);
    updated -= each_product(scaled, gain, 1);
    spread = spread .* variance ./ weight;
    if (k < r) {
      scaled = axis ./ rep_matrix(weight, r);
      rest -= each_product(scaled, axis, 1);
    }
  }
  {
    matrix[n, r] correction = each_product(updated, surprise, r);
    matrix[n, r] corrected = shift1 + correction;
    matrix[n, r] both = score2 + surprise;
    matrix[n, s] seen = each_product(J2, F1, r);
    matrix[n, s] shrunk = F1 - each_product(updated, seen, r);
    matrix[n, s] shrunk_back = each_transposed(shrunk, r);
    matrix[n, s] carried = each_product(F2, updated, r);
    matrix[n, s] F2_back = each_transposed(F2, r);
    matrix[n, 3 * s + 2 * r + 2] link;
    link[:, 1:s] = each_product(F2, shrunk, r);
    link[:, (s + 1):(2 * s)] = each_product(carried, F2_back, r) + late[:, (s + 1):(2 * s)];
    link[:, (2 * s + 1):(3 * s)]
        = each_product(shrunk_back, seen, r) + early[:, (2 * s + 1):(3 * s)];
    link[:, (3 * s + 1):(3 * s + r)]
        = each_product(F2, corrected, r) + late[:, (3 * s + 1):(3 * s + r)];
    link[:, (3 * s + r + 1):(3 * s + 2 * r)]
        = each_product(surprise, shrunk, r) + early[:, (3 * s + r + 1):(3 * s + 2 * r)];
    link[:, cols(late) - 1] = early[:, cols(late) - 1] + late[:, cols(late) - 1]
        - each_product(shift1, both, r)[:, 1] - each_product(surprise, correction, r)[:, 1];
    link[:, cols(late)] = early[:, cols(late)] + late[:, cols(late)] + log(spread);
    return link;
  }
}

/** What a chain of links adds to the sum of squares and to the log determinant. */
vector chain_totals(matrix chain, int r) {
  int width = cols(chain);
  matrix[rows(chain), width] links = chain;
  int n = rows(chain);
  for (halving in 1:31) {
    if (n > 1) {
      int pairs = n %/% 2;
      array[pairs] int odd;
      array[pairs] int even;
      for (i in 1:pairs) {
        odd[i] = 2 * i - 1;
        even[i] = 2 * i;
      }
      {
        matrix[pairs, width] early = links[odd];
        matrix[pairs, width] late = links[even];
        row_vector[width] last = links[n];
        links[1:pairs] = joined_links(early, late, r);
        if (n > 2 * pairs) links[pairs + 1] = last;
      }
      n -= pairs;
    }
  }
  return links[1, (width - 1):width]';
}

/**
 * What the runs add to the sum of the squared innovations, and the log determinant.
 *
 * @param padded_e The values, after r zeros
 * @param padded_v Their innovations by the plain recursion, likewise
 * See kalman_filter for the others.
 */
vector gap_corrections(vector padded_e, vector padded_v, vector a, vector b, matrix P0, int given,
                       array[] int run_start, array[] int run_gap) {
  int r = rows(a);
  int n = rows(padded_e) - r;
  int K = size(run_start);
  int longest = longest_run(run_start, n);
  int widest = max(run_gap);
  array[K] int first;
  array[K] int after;
  array[K] int by_length; // rows of the tables
  array[K] int by_gap;
  array[n] int by_place = rep_array(1, n);
  for (k in 1:K) {
    after[k] = max(k < K ? run_start[k < K ? k + 1 : k] : n + 1, given + 1);
    first[k] = max(run_start[k], given + 1);
    by_length[k] = 1 + after[k] - first[k];
    by_gap[k] = 1 + (k < K && run_start[k < K ? k + 1 : k] > given ? run_gap[k < K ? k + 1 : k] : 0);
    for (i in first[k]:(after[k] - 1)) by_place[i] = 1 + i - first[k];
  }
  {
    vector[r] minus_b = -b;
    matrix[longest + 1, r * r] left = companion_powers(minus_b, longest);
    matrix[widest + 1, r * r] kept = companion_powers(a, widest);
    matrix[widest + 1, r] gain = rep_matrix((a + b)', widest + 1);
    matrix[widest + 1, r] pushed = each_product(kept, gain, r);
    matrix[widest + 1, r * r] pushes = each_product(pushed, pushed, 1);
    matrix[longest + 1, r] effect = each_transposed(left, r)[:, 1:r];
    matrix[longest + 1, r * r] effects = each_product(effect, effect, 1);
    matrix[n, r] sample_effect = effect[by_place];
    matrix[n, 1] v = to_matrix(tail(padded_v, n));
    matrix[n, r] terms = each_product(sample_effect, v, 1);
    matrix[n + 1, r] scores = sums_before(terms);
    matrix[K, r * r] gap_kept = kept[by_gap];
    matrix[K, r * r] run_left = left[by_length];
    matrix[2 * r, r] weights = append_col(state_weights(a), state_weights(b))';
    matrix[K, 2 * r] past;
    matrix[K, r] assumed;
    matrix[K + 1, 3 * r * r + 2 * r + 2] chain = rep_matrix(0, K + 1, 3 * r * r + 2 * r + 2);
    for (j in 1:r) {
      vector[n + 1] e_then = segment(padded_e, j, n + 1);
      vector[n + 1] v_then = segment(padded_v, j, n + 1);
      past[:, j] = e_then[after];
      past[:, r + j] = v_then[after];
    }
    assumed = matrix_product(past, weights);
    chain[1, (r * r + 1):(2 * r * r)] = to_row_vector(P0);
    chain[2:(K + 1), 1:(r * r)] = each_product(gap_kept, run_left, r);
    chain[2:(K + 1), (r * r + 1):(2 * r * r)] = sums_before(pushes)[by_gap];
    chain[2:(K + 1), (2 * r * r + 1):(3 * r * r)] = sums_before(effects)[by_length];
    chain[2:(K + 1), (3 * r * r + 1):(3 * r * r + r)] = each_product(gap_kept, assumed, r) - assumed;
    chain[2:(K + 1), (3 * r * r + r + 1):(3 * r * r + 2 * r)] = scores[after] - scores[first];
    return chain_totals(chain, r);
  }
}
