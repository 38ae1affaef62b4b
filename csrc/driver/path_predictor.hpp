// Guesses the next answer along a path from the last three. Paths of quadratic problems are
// straight between changes of the active set, and there the guess is already the answer.
#pragma once

#include "driver/solve.hpp"

namespace psplit {

class PathPredictor {
 public:
  // Makes `start` that of the next problem. A failure leaves it as it was.
  void advance(const Outcome& outcome, Start& start) {
    if (outcome.status != Status::solved && outcome.status != Status::max_iter) return;
    start.state = outcome.state, start.method = outcome.method;
    guess_next(outcome.x, start.x);
  }

 private:
  void guess_next(const Vec& x, Vec& guess) {
    if (x.size() != last_.size()) {
      move_.assign(x.size(), 0);
      last_ = x;
    }
    const auto terms = [x = In(x), last = In(last_), move = Out(move_)](Index j) {
      const double before = std::exchange(move[j], x[j] - last[j]);
      return std::array{square(before), before * move[j], square(move[j])};
    };
    const auto [before, along, now] = sum(length(x), terms);
    // The last two moves must have been in line, and of like length.
    const double growth = ratio(along, before);
    const bool steady =
        along * growth > kInLine * now && growth > kLeastGrowth && growth < kMostGrowth;
    guess = last_ = x;
    if (!steady) return;
    // Zeros stay, and an entry stops at zero on its way through.
    each(length(x), [=, x = Out(guess), move = In(move_)](Index j) {
      const double ahead = x[j] + growth * move[j];
      x[j] = ahead * x[j] > 0 ? ahead : 0;
    });
  }

  static constexpr double kInLine = 0.8;  // the squared cosine between two moves
  static constexpr double kLeastGrowth = 0.5, kMostGrowth = 2;  // of a move, along the one before

  Vec last_, move_;
};

}  // namespace psplit
