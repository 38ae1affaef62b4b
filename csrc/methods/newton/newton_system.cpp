#include "methods/newton/newton_system.hpp"

#include "kernels/blas.hpp"
#include "kernels/interrupt.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/lapack.hpp"

namespace psplit {
namespace {

// Beyond these a problem counts as large, and is never factored.
constexpr Index kLargestDense = 2500;
constexpr double kMostSparseFlops = 5e8;

// Blocked dense arithmetic beats a product, and scattered arithmetic falls behind it.
constexpr double kDenseFlopCost = 0.12, kSparseFlopCost = 2.5;

bool same(const SparseRows& a, const SparseRows& b) {
  return a.value == b.value && a.column == b.column;
}

bool same(const Curvature& a, const Curvature& b) {
  return a.diagonal == b.diagonal && same(a.bumps, b.bumps) && same(a.slides, b.slides);
}

// Calls body(j, entry) along row r of G, or of the identity.
template <class Body>
void along_row(const MapPtr& map, const SparseRows& G, Index r, const Body& body) {
  if (!map) return body(r, 1.0);
  for (Index k = G.start[r]; k < G.start[r + 1]; ++k) body(G.column[k], G.value[k]);
}

}  // namespace

double NewtonSystem::setup_cost(const Problem& problem) {
  double total = 0;
  for (const Term& term : problem.terms) {
    if (term.op->traits().linear) continue;
    const MapPtr P = matrix_of(*term.op);
    total += 40 * static_cast<double>(problem.size_of(term));
    if (term.map) total += cost_of_entries(*term.map);
    if (P)
      total += term.map ? static_cast<double>(problem.n) * (P->cost() + 2 * term.map->cost())
                        : cost_of_entries(*P);
  }
  return total;
}

double NewtonSystem::least_cost(const Problem& problem) {
  const auto n = static_cast<double>(problem.n);
  double entries = 0, gram = 0, eliminated = 0;
  for (const Term& term : problem.terms) {
    if (const MapPtr P = matrix_of(*term.op); P && dense_view(*P)) {
      entries += P->cost() / 2;
      eliminated += std::pow(static_cast<double>(P->rows()), 3) / 3;
    } else if (term.map && dense_view(*term.map) && !term.op->traits().linear) {
      const double idle = term.op->traits().has_gradient ? 1 : 0.3;
      entries += term.map->cost();
      gram += idle * term.map->cost() * n;
      eliminated += idle * term.map->cost() * static_cast<double>(term.map->rows());
    }
  }
  const double dense = problem.n > kLargestDense ? kInf : kDenseFlopCost * (gram + n * n * n / 3);
  const double sparse =
      eliminated > kMostSparseFlops ? kInf : kSparseFlopCost * eliminated + 50 * entries;
  return 10 * entries + std::min(dense, sparse);
}

NewtonSystem::NewtonSystem(const Problem& problem) : n_(problem.n), accumulator_(n_) {
  constant_.start.assign(n_ + 1, 0);
  for (const Term& term : problem.terms) {
    Part& part =
        parts_.emplace_back(Part{term.map, matrix_of(*term.op), matrix_factor(*term.op), {}});
    if (part.matrix) {
      add_constant_hessian(part);
    } else if (term.map && !term.op->traits().linear) {
      part.G = entries_of(*term.map);
    }
  }
}

bool NewtonSystem::serves(const Problem& problem) const {
  return problem.n == n_ &&
         std::ranges::equal(parts_, problem.terms, [](const Part& part, const Term& term) {
           const bool listed = !term.map || part.matrix || part.G.rows() == term.map->rows();
           return part.map == term.map && part.matrix == matrix_of(*term.op) &&
                  part.factor == matrix_factor(*term.op) && listed;
         });
}

void NewtonSystem::add_constant_hessian(const Part& part) {
  const SparseRows own = part.map ? SparseRows{} : entries_of(*part.matrix);
  const Scratch unit(n_), image(part.matrix->rows()), bent(part.matrix->rows()), row(n_);
  SparseRows total;
  for (Index i = 0; i < n_; ++i) {
    along_row(part.matrix, constant_, i, [&](Index j, double entry) { total.add(j, entry); });
    if (part.map) {
      fill(unit, 0);
      unit[i] = part.factor;
      part.map->apply(unit, image);
      apply_symmetric(*part.matrix, image, bent);
      part.map->adjoint(bent, row);
      for (Index j = 0; j <= i; ++j) {
        if (row[j] != 0) total.add(j, row[j]);
      }
      poll_interrupt();
    } else {
      along_row(part.matrix, own, i, [&](Index j, double entry) {
        if (j <= i) total.add(j, part.factor * entry);
      });
    }
    total.end_row();
  }
  constant_ = std::move(total);
}

// Appends the row G' (weights * vectors[k]).
void NewtonSystem::add_combination(const Part& part, const SparseRows& vectors, Index k,
                                   In weights) {
  touched_.clear();
  for (Index p = vectors.start[k]; p < vectors.start[k + 1]; ++p) {
    const Index r = vectors.column[p];
    const double factor = vectors.value[p] * (weights.empty() ? 1 : weights[r]);
    if (dense_ && factor == 0) continue;
    along_row(part.map, part.G, r, [&](Index j, double entry) {
      touched_.push_back(j);
      accumulator_[j] += factor * entry;
    });
  }
  if (part.map) {
    std::ranges::sort(touched_);
    touched_.erase(std::unique(touched_.begin(), touched_.end()), touched_.end());
  }
  for (const Index j : touched_) rows_.add(j, std::exchange(accumulator_[j], 0));
  rows_.end_row();
}

// The sparse form lists idle rows too, as zeros, so that one ordering serves every step.
void NewtonSystem::list_rows(const Part& part, const Curvature& W) {
  const Index m = length(W.diagonal);
  const ScratchOf<Index> slide_of(m);
  const Scratch slide_entry(m);
  std::ranges::fill(slide_of, -1);
  for (Index k = 0; k < W.slides.rows(); ++k) {
    double stiffness = 0;
    for (Index p = W.slides.start[k]; p < W.slides.start[k + 1]; ++p) {
      const Index r = W.slides.column[p];
      stiffness += W.diagonal[r] * square(slide_entry[r] = W.slides.value[p]);
      if (!dense_) slide_of[r] = n_ + slides_;
    }
    if (!dense_) {
      diagonal_.push_back(stiffness > 0 ? 1e-13 * stiffness : 1);
      ++slides_;
    } else if (stiffness > 0) {
      add_combination(part, W.slides, k, W.diagonal);
      weights_.push_back(-1 / stiffness);
    }
  }
  for (Index r = 0; r < m; ++r) {
    const double weight = W.diagonal[r];
    if (slide_of[r] < 0 && (!part.map || part.G.start[r + 1] - part.G.start[r] <= 1)) {
      along_row(part.map, part.G, r,
                [&](Index j, double entry) { diagonal_[j] += weight * square(entry); });
    } else if (weight > 0 || !dense_) {
      along_row(part.map, part.G, r, [&](Index j, double entry) { rows_.add(j, entry); });
      if (slide_of[r] >= 0) rows_.add(slide_of[r], -slide_entry[r]);
      rows_.end_row();
      weights_.push_back(weight);
    }
  }
  for (Index k = 0; k < W.bumps.rows(); ++k) {
    add_combination(part, W.bumps, k, {});
    weights_.push_back(1);
  }
}

void NewtonSystem::list_rows(const std::vector<Curvature>& W) {
  rows_.clear();
  weights_.clear();
  diagonal_.assign(n_, 0);
  slides_ = 0;
  for (Index i = 0; i < length(parts_); ++i) list_rows(parts_[i], W[i]);
}

// The quasi-definite matrix [H, R'; R, -1], where R is the rows times the roots of their weights.
void NewtonSystem::assemble_sparse(In shift) {
  kkt_.clear();
  for (Index i = 0; i < n_ + slides_; ++i) {
    for (Index k = i < n_ ? constant_.start[i] : 0; i < n_ && k < constant_.start[i + 1]; ++k) {
      kkt_.add(constant_.column[k], constant_.value[k]);
    }
    kkt_.add(i, diagonal_[i] + (i < length(shift) ? shift[i] : 0));
    kkt_.end_row();
  }
  for (Index r = 0; r < rows_.rows(); ++r) {
    const double root = std::sqrt(weights_[r]);
    for (Index k = rows_.start[r]; k < rows_.start[r + 1]; ++k)
      kkt_.add(rows_.column[k], root * rows_.value[k]);
    kkt_.add(kkt_.rows(), -1);
    kkt_.end_row();
  }
}

double NewtonSystem::plan(const std::vector<Curvature>& W) {
  factored_.clear();
  dense_ = false;
  list_rows(W);
  const auto n = static_cast<double>(n_);
  const auto entries = static_cast<double>(rows_.value.size() + constant_.value.size());
  double dense_cost = kDenseFlopCost * n * n * n / 3 + 3 * n * n + 6 * entries;
  for (Index r = 0; r < rows_.rows(); ++r) {
    const double outer = 2 * square(static_cast<double>(rows_.start[r + 1] - rows_.start[r]));
    dense_cost += std::min(outer, kDenseFlopCost * n * n) * (weights_[r] > 0 ? 1 : 0.2);
  }
  if (n_ > kLargestDense) dense_cost = kInf;

  const double listing = 60 * entries + 200 * (n + static_cast<double>(rows_.rows()));
  ordering_.reset();
  if (2 * listing < dense_cost && 5 * static_cast<double>(constant_.value.size()) < n * n) {
    assemble_sparse({});
    ordered_pattern_ = kkt_.column;
    ordering_ =
        minimum_degree(kkt_, std::min(kMostSparseFlops, (dense_cost - listing) / kSparseFlopCost));
  }
  dense_ = !ordering_;
  return dense_ ? dense_cost : listing + kSparseFlopCost * ordering_->flops;
}

bool NewtonSystem::factor_sparse(In shift) {
  assemble_sparse(shift);
  last_cost_ = 60 * static_cast<double>(kkt_.value.size());
  if (kkt_.column != ordered_pattern_ || !ordering_) {
    ordered_pattern_ = kkt_.column;
    if (!(ordering_ = minimum_degree(kkt_, 4 * kMostSparseFlops))) return false;
    last_cost_ *= 5;
  }
  const bool done = ldl_.factor(kkt_, ordering_->order);
  last_cost_ += kSparseFlopCost * ldl_.flops();
  return done;
}

bool NewtonSystem::factor_dense(In shift) {
  Vec& H = dense_factor_;
  H.assign(n_ * n_, 0);
  const auto at = [&](Index i, Index j) -> double& {
    return H[std::min(i, j) * n_ + std::max(i, j)];
  };
  for (Index i = 0; i < n_; ++i) {
    at(i, i) += diagonal_[i] + shift[i];
    for (Index k = constant_.start[i]; k < constant_.start[i + 1]; ++k)
      at(i, constant_.column[k]) += constant_.value[k];
  }
  const auto n = static_cast<double>(n_);
  last_cost_ =
      kDenseFlopCost * n * n * n / 3 + 3 * n * n + 6 * static_cast<double>(rows_.value.size());

  // Short rows add their outer products directly; long ones go to BLAS in panels.
  const Index capacity = std::min<Index>(256, rows_.rows());
  const Scratch panel(n_ * capacity);
  for (const double sign : {1.0, -1.0}) {
    Index held = 0;
    const auto flush = [&] {
      blas::add_gram(n_, held, sign, panel.data(), n_, H.data(), n_);
      last_cost_ += kDenseFlopCost * n * n * static_cast<double>(std::exchange(held, 0));
      poll_interrupt();
    };
    for (Index r = 0; r < rows_.rows(); ++r) {
      if (sign * weights_[r] <= 0) continue;
      const Index begin = rows_.start[r], end = rows_.start[r + 1];
      if (4 * (end - begin) < n_) {
        for (Index k = begin; k < end; ++k) {
          const double factor = weights_[r] * rows_.value[k];
          for (Index l = begin; l <= k; ++l)
            at(rows_.column[k], rows_.column[l]) += factor * rows_.value[l];
        }
        last_cost_ += 2 * square(static_cast<double>(end - begin));
        continue;
      }
      const Out column = panel.subspan(held++ * n_, n_);
      const double root = std::sqrt(sign * weights_[r]);
      std::ranges::fill(column, 0.0);
      for (Index k = begin; k < end; ++k) column[rows_.column[k]] = root * rows_.value[k];
      if (held == capacity) flush();
    }
    flush();
  }
  return lapack::cholesky(n_, H.data());
}

bool NewtonSystem::factor(const std::vector<Curvature>& W, In shift) {
  last_cost_ = 0;
  const auto unchanged = [](const Curvature& a, const Curvature& b) { return same(a, b); };
  if (std::ranges::equal(W, factored_, unchanged) && std::ranges::equal(shift, factored_shift_))
    return true;
  list_rows(W);
  factored_shift_.clear();
  if (!(dense_ ? factor_dense(shift) : factor_sparse(shift))) return false;
  factored_ = W;
  factored_shift_.assign(shift.begin(), shift.end());
  return true;
}

void NewtonSystem::solve(Out r) const {
  if (dense_) return lapack::cholesky_solve(n_, dense_factor_.data(), r);
  const Scratch whole(kkt_.rows());
  fill(whole, 0);
  copy(r, whole.first(n_));
  ldl_.solve(whole);
  copy(whole.first(n_), r);
}

}  // namespace psplit
