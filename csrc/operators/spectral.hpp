// The base of functions of a matrix, stored by rows, that depend only on its spectrum.
#pragma once

#include <functional>

#include "operators/interfaces.hpp"

namespace psplit {

class Spectral : public Operator {
 public:
  double cost(Index n) const final {
    return 4 * static_cast<double>(n * (std::min(rows_, cols_) + 50));
  }

 protected:
  enum class Of { singular_values, eigenvalues };
  using Change = std::function<void(Out)>;

  Spectral(const Traits& traits, Of kind, Index rows, Index cols);

  // Hands the spectrum of t to `change`, and rebuilds the matrix in x unless that is empty.
  // Eigenvalues are those of the symmetric part, and must not come back negative.
  void transform(In t, const Change& change, Out x = {}) const;

  Index order() const { return rows_; }
  double spectral_norm(In v) const;
  bool is_symmetric(In v) const;

  static void drop_negatives(Out values) {
    for (double& value : values) value = greater(value, 0);
  }

 private:
  void transform_singular_values(In t, const Change& change, Out x) const;
  void transform_eigenvalues(In t, const Change& change, Out x) const;

  Of kind_;
  Index rows_, cols_;
};

}  // namespace psplit
