#include "operators/operator.hpp"

namespace psplit {

void Operator::prox(In, Step, Out) const { require(false, "the operator has no prox"); }

void Operator::gradient(In, Out) const { require(false, "the operator has no gradient"); }

void Operator::fix_size(Index n) {
  require(n < 0 || size_ < 0 || n == size_, "the arguments have different lengths");
  if (n >= 0) size_ = n;
}

void Operator::adopt_size(const Operator& other) {
  fix_size(other.size_);
  least_size_ = other.least_size_;
}

}  // namespace psplit
