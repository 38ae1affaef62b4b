// Complex Fourier transforms of any length, of as many lines at once as a register has lanes.
#pragma once

#include <memory>

#include "kernels/isa.hpp"
#include "kernels/pack.hpp"
#include "kernels/types.hpp"

namespace psplit::fourier {

template <class T>
struct ComplexOf {
  T re, im;

  ComplexOf operator+(const ComplexOf& b) const { return {re + b.re, im + b.im}; }
  ComplexOf operator-(const ComplexOf& b) const { return {re - b.re, im - b.im}; }
  ComplexOf operator*(double b) const { return {re * b, im * b}; }
  template <class U>
  ComplexOf operator*(const ComplexOf<U>& b) const {
    return {re * b.re - im * b.im, re * b.im + im * b.re};
  }
  ComplexOf conjugate() const { return {re, -im}; }
  ComplexOf plus_i(const ComplexOf& b) const { return {re - b.im, im + b.re}; }
  ComplexOf minus_i(const ComplexOf& b) const { return {re + b.im, im - b.re}; }

  // Done before and after a transform, this turns it into n times its inverse.
  ComplexOf swapped() const { return {im, re}; }
};

using Complex = ComplexOf<double>;

// One point of each of W lines.
template <int W>
using Points = ComplexOf<Pack<double, W>>;

// exp(-2 pi i k / n).
Complex root_of_unity(Index k, Index n);

// The least length from n on whose only prime factors are 2, 3 and 5.
Index fast_length(Index n);

class Fft {
 public:
  explicit Fft(Index n);

  // Of one transform, whatever the number of lanes.
  static double cost(Index n);

  Index size() const { return n_; }
  Index room() const { return padded_ ? 2 * padded_->n_ : n_; }  // that transform() works in
  Index slot(Index j) const { return slot_[j]; }

  // `points` are Points<W>, for the W of vectorised(). Input j is at slot(j), which spares a pass
  // to reorder them, and output k is left at k. Kept out of line, so that it is compiled once.
  [[gnu::noinline]] void transform(void* points) const;

 private:
  // Merges `radix` transforms of length `span`.
  struct Stage {
    Index radix, span;
    std::vector<Complex> roots, twiddles;
  };

  void plan_stages();
  void plan_chirp();
  [[gnu::noinline]] void transform_by_chirp(void* points) const;

  Index n_;
  Indices slot_;
  std::vector<Stage> stages_;

  // A length with a large prime factor is a convolution of a longer one (Bluestein).
  std::unique_ptr<const Fft> padded_;
  std::vector<Complex> chirp_, chirp_spectrum_;
};

}  // namespace psplit::fourier
