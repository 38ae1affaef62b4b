#include "linalg/dense/growing_cholesky.hpp"

#include "kernels/loops.hpp"
#include "kernels/scratch.hpp"

namespace psplit {
namespace {

constexpr double kLeastGrownPivot = 1e-15;  // of its diagonal entry

template <int W>
double short_dot(const double* a, const double* b, Index count) {
  Pack<double, W> partial{};
  Index j = 0;
  for (; j + W <= count; j += W) partial += load<W>(a + j) * load<W>(b + j);
  double rest = 0;
  for (; j < count; ++j) rest += a[j] * b[j];
  return total(partial) + rest;
}

}  // namespace

void GrowingCholesky::substitute_forward(double* x) const {
  vectorised([=, this](auto lanes) {
    for (Index i = 0; i < order_; ++i) {
      const double* row = &rows_[start_of(i)];
      x[i] = (x[i] - short_dot<lanes()>(row, x, i)) / row[i];
    }
  });
}

void GrowingCholesky::append(In line, double diagonal) {
  rows_.insert(rows_.end(), line.begin(), line.end());
  double* row = rows_.data() + start_of(order_);
  substitute_forward(row);
  const double pivot = diagonal - short_dot<2>(row, row, order_++);
  rows_.push_back(std::sqrt(greater(pivot, kLeastGrownPivot * diagonal)));
}

// Each later row moves up, with one entry too many. A rotation of two columns takes that away.
void GrowingCholesky::remove(Index place) {
  const Scratch cosines(order_), sines(order_);
  for (Index i = place + 1; i < order_; ++i) {
    const double* from = &rows_[start_of(i)];
    double *to = &rows_[start_of(i - 1)], carried = from[place];
    std::copy_n(from, place, to);
    for (Index c = place; c + 1 < i; ++c) {
      const double next = from[c + 1];
      to[c] = cosines[c] * carried + sines[c] * next;
      carried = cosines[c] * next - sines[c] * carried;
    }
    const double last = from[i], size = to[i - 1] = std::sqrt(square(carried) + square(last));
    cosines[i - 1] = carried / size, sines[i - 1] = last / size;
  }
  rows_.resize(start_of(--order_));
}

void GrowingCholesky::solve(Out x) const {
  substitute_forward(x.data());
  vectorised([=, this](auto) {
    for (Index i = order_ - 1; i >= 0; --i) {
      const double *row = &rows_[start_of(i)], known = x[i] /= row[i];
      PSPLIT_INDEPENDENT
      for (Index j = 0; j < i; ++j) x[j] -= known * row[j];
    }
  });
}

}  // namespace psplit
