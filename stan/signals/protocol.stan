// A voltage protocol is a list of segments: between boundary[k] and boundary[k + 1] the voltage
// goes in a straight line from v_from[k] to v_to[k]. These functions are for transformed data.

/** For each edge, the index of the first of the increasing times t that is not before it. */
array[] int first_not_before(vector t, vector edges) {
  array[rows(edges)] int first;
  for (k in 1:rows(edges)) {
    int low = 1;
    int high = rows(t) + 1;
    while (low < high) {
      int middle = (low + high) %/% 2;
      if (t[middle] < edges[k] - 1e-9) low = middle + 1; // a nanosecond allows for rounding
      else high = middle;
    }
    first[k] = low;
  }
  return first;
}

/**
 * Cut each segment into pieces that span at most `resolution` volts. Piece 1 is the hold.
 *
 * @return Index of each segment's first piece, and one past the last piece
 */
array[] int cut_segments(vector v_from, vector v_to, real resolution) {
  array[rows(v_from) + 1] int first = rep_array(2, rows(v_from) + 1);
  for (k in 1:rows(v_from)) {
    int n = 1;
    while (n * resolution < fmax(v_to[k] - v_from[k], v_from[k] - v_to[k])) n += 1;
    first[k + 1] = first[k] + n;
  }
  return first;
}

/** A quantity linear in each segment, at the start (shift 0) or end (shift 1) of each piece. */
vector at_pieces(real at_hold, vector from, vector to, array[] int first_piece, int shift) {
  vector[first_piece[rows(from) + 1] - 1] value;
  value[1] = at_hold;
  for (k in 1:rows(from)) {
    int n = first_piece[k + 1] - first_piece[k];
    value[first_piece[k]:(first_piece[k + 1] - 1)]
        = from[k] + (to[k] - from[k]) * (cumulative_sum(rep_vector(1, n)) - 1 + shift) / n;
  }
  return value;
}
