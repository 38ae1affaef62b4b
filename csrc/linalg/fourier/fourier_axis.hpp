// The Fourier or cosine (DCT-II) transform along one axis. Call its templates inside vectorised().
//
// A cosine transform is a Fourier transform of the even points followed by the odd ones reversed,
// with frequency k then turned by k / 4n of a circle (Makhoul).
#pragma once

#include "linalg/fourier/fft.hpp"

namespace psplit::fourier {

class Axis {
 public:
  Axis(Index n, bool cosine) : fft_(n), cosine_(cosine), place_(n), slot_(n) {
    for (Index j = 0; j < n; ++j) {
      place_[j] = !cosine ? j : j % 2 ? n - 1 - j / 2 : j / 2;
      slot_[j] = fft_.slot(place_[j]);
      if (cosine) turn_.push_back(root_of_unity(j, 4 * n));
    }
  }

  Index size() const { return fft_.size(); }
  Index room() const { return fft_.room(); }

  // Transforms the points input(j) in `work`, to be read by coefficient() or each_real_pair().
  template <class P, class Input>
  void analyse(P* work, const Input& input) const {
    const Index n = size(), *slot = slot_.data();
    for (Index j = 0; j < n; ++j) work[slot[j]] = input(j);
    fft_.transform(work);
  }

  template <class P>
  P coefficient(const P* work, Index k) const {
    if (!cosine_ || k == 0) return {work[k].re, work[k].im};
    const P &a = work[k], &b = work[size() - k];
    return ((a + b) * (turn_[k].re / 2)).plus_i((a - b) * (turn_[k].im / 2));
  }

  // The real and imaginary parts were separate lines. Calls output(k, a, b) with the coefficients
  // of each, up to k = n / 2. Those of a cosine transform are real, and come in twos: k and n - k.
  template <class P, class Output>
  void each_real_pair(const P* work, const Output& output) const {
    const Index n = size();
    for (Index k = 0; 2 * k <= n; ++k) {
      const P &low = work[k], &high = work[k == 0 ? 0 : n - k];
      const P a{low.re + high.re, low.im - high.im}, b{low.im + high.im, high.re - low.re};
      if (cosine_) {
        const Complex turn = turn_[k] * 0.5;
        output(k, a * turn, b * turn);
      } else {
        output(k, a * 0.5, b * 0.5);
      }
    }
  }

  // Each of these sets `work` from coefficients, for synthesise().
  template <class P, class Input>
  void set_coefficients(P* work, const Input& input) const {
    const Index n = size();
    for (Index k = 0; 2 * k <= n; ++k) {
      const P low = input(k);
      if (k == 0) {
        work[0] = low.swapped();
        continue;
      }
      const P high = input(n - k);
      P &to_low = work[fft_.slot(k)], &to_high = work[fft_.slot(n - k)];
      if (cosine_) {
        to_low = low.minus_i(high).swapped() * turn_[k];
        to_high = high.minus_i(low).swapped() * turn_[n - k];
      } else {
        to_low = low.swapped();
        to_high = high.swapped();
      }
    }
  }

  // input(k, a, b) fills in what each_real_pair() gave.
  template <class P, class Input>
  void set_real_pairs(P* work, const Input& input) const {
    const Index n = size();
    for (Index k = 0; 2 * k <= n; ++k) {
      P a, b;
      input(k, a, b);
      if (cosine_) a = a * turn_[k].conjugate(), b = b * turn_[k].conjugate();
      if (k == 0 || 2 * k == n) {
        work[fft_.slot(k)] = {b.re, a.re};
      } else {
        work[fft_.slot(k)] = a.plus_i(b).swapped();
        work[fft_.slot(n - k)] = {b.re - a.im, a.re + b.im};
      }
    }
  }

  // Calls output(j, point) with n times the inverse transform.
  template <class P, class Output>
  void synthesise(P* work, const Output& output) const {
    fft_.transform(work);
    const Index n = size(), *place = place_.data();
    for (Index j = 0; j < n; ++j) output(j, work[place[j]].swapped());
  }

 private:
  Fft fft_;
  bool cosine_;
  Indices place_, slot_;  // of each point: in the line that is transformed, and on the way in
  std::vector<Complex> turn_;
};

}  // namespace psplit::fourier
