// The inverse of the rows and columns of a KKT matrix that belong to the free unknowns, kept up to
// date as those come and go. Inline, so that it is compiled for the caller's instruction set.
#pragma once

#include "kernels/short_rows.hpp"
#include "systems/piecewise/kkt.hpp"

namespace psplit {

class FreeInverse {
 public:
  const Indices& members() const { return members_; }
  Index size() const { return length(members_); }
  void clear() { members_.clear(); }

  // Both have an entry for each member.
  void apply(In right, Out out) const {
    std::fill_n(out.data(), size(), 0.0);
    add_combination(right.first(size()), [&](Index p) { return row(p); }, out.data(), size());
  }

  // If these would leave a singular matrix they change nothing, and return false. `way` is then how
  // the members move, with their equations unchanged, as the unknown or its equation grows by one.
  bool add(const Kkt& K, Index i, Out way) {
    const Index s = size();
    reserve(s + 1);
    double* last = row(s);
    for (Index p = 0; p < s; ++p) last[p] = -K.entry(i, members_[p]);
    apply(In(last, s), way);
    double pivot = K.entry(i, i), squares = 1;
    for (Index p = 0; p < s; ++p) pivot -= last[p] * way[p], squares += square(way[p]);
    if (!(sign_of(K, i) * pivot > kSingular * squares)) return false;
    const double inverse = 1 / pivot;
    for (Index p = 0; p < s; ++p) {
      add_multiple(last[p] = way[p] * inverse, way.data(), row(p), s);
      row(p)[s] = last[p];
    }
    last[s] = inverse;
    members_.push_back(i);
    return true;
  }

  bool remove(const Kkt& K, Index i, Out way) {
    const Index s = size(), at = std::ranges::find(members_, i) - members_.begin();
    std::copy_n(row(at), s, way.data());
    double squares = 0;
    for (Index p = 0; p < s; ++p) squares += square(way[p]);
    if (!(sign_of(K, i) * way[at] > kSingular * squares)) return false;
    const double inverse = -1 / way[at];
    for (Index p = 0; p < s; ++p) {
      add_multiple(way[p] * inverse, way.data(), row(p), s);
      row(p)[at] = row(p)[s - 1];
    }
    std::memmove(row(at), row(s - 1), (s - 1) * sizeof(double));
    members_[at] = members_.back();
    members_.pop_back();
    return true;
  }

  // From scratch, by Gauss-Jordan elimination with row exchanges.
  bool invert(const Kkt& K, const std::vector<char>& is_free) {
    clear();
    reserve(std::ranges::count(is_free, true));
    for (Index i = 0; i < K.size; ++i) {
      if (is_free[i]) members_.push_back(i);
    }
    const Index s = size();
    exchanged_.resize(s);
    for (Index p = 0; p < s; ++p) {
      for (Index q = 0; q < s; ++q) row(p)[q] = K.entry(members_[p], members_[q]);
    }
    for (Index q = 0; q < s; ++q) {
      Index& best = exchanged_[q] = q;
      for (Index p = q + 1; p < s; ++p)
        best = std::abs(row(p)[q]) > std::abs(row(best)[q]) ? p : best;
      if (!(std::abs(row(best)[q]) > kSingular)) return false;
      if (best != q) std::swap_ranges(row(q), row(q) + s, row(best));
      const double inverse = 1 / std::exchange(row(q)[q], 1);
      for (Index j = 0; j < s; ++j) row(q)[j] *= inverse;
      for (Index p = 0; p < s; ++p) {
        if (p != q) add_multiple(-std::exchange(row(p)[q], 0), row(q), row(p), s);
      }
    }
    for (Index q = s - 1; q >= 0; --q) {
      for (Index p = 0; exchanged_[q] != q && p < s; ++p)
        std::swap(row(p)[q], row(p)[exchanged_[q]]);
    }
    return true;
  }

 private:
  static constexpr double kSingular = 1e-12;  // as an eigenvalue of the scaled matrix

  static double sign_of(const Kkt& K, Index i) { return i < K.n ? 1 : -1; }
  double* row(Index p) { return entries_.data() + p * room_; }
  const double* row(Index p) const { return entries_.data() + p * room_; }

  void reserve(Index count) {
    if (count <= room_) return;
    const Index room = (2 * count + 7) / 8 * 8;
    Vec wider(room * room);
    for (Index p = 0; p < size(); ++p) std::copy_n(row(p), size(), &wider[p * room]);
    entries_ = std::move(wider), room_ = room;
  }

  Indices members_, exchanged_;
  Vec entries_;
  Index room_ = 0;
};

}  // namespace psplit
