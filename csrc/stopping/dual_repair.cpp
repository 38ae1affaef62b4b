#include "stopping/dual_repair.hpp"

#include "kernels/vector.hpp"
#include "stopping/correction_weights.hpp"
#include "systems/sampling.hpp"

namespace psplit {
namespace {

constexpr int kMostRounds = 5;  // each takes the weight from the duals that left their domains
constexpr int kMostBalancings = 4;

constexpr double kSetupShare = 0.3;  // of the effort, that assembly and ordering may take
constexpr double kLateShare =
    0.15;  // of the effort, for an ill-conditioned factor once the gap is small
constexpr double kSparseShift = 1e-13;  // of omega, so that a sparse factor exists
constexpr double kPinning = 1e5;  // of omega: a sharp weight this large holds its coordinate still

// Krylov steps: at the least; at the most, for each unknown; and what active rows need for each.
constexpr Index kFewestKrylovSteps = 50, kStepsPerUnknown = 50, kIllConditionedSteps = 4;

// Of the duals: a remainder that is surely rounding, and one that an estimate may ignore. Along a
// direction 1e8 times weaker than the rest, the second hides an error of about 1e-4.
constexpr double kSettled = 1e-16, kNegligible = 1e-11;
// A regularised factor can leave this much, which is then charged over this many times x.
constexpr double kFactorRemainder = 1e-8;
constexpr double kReach = 10;
constexpr double kSpareReduction = 1e-2;  // Krylov steps measure it in another norm
// Of curvature times x, which stands in for duals that vanish.
constexpr double kShareOfCurvature = 1e-4;

constexpr double kFaithful = 0.1;  // of a move in the duals: what its model may be off by

// For norms whose bound lags: the distance left is taken as this many times the recent drift, as
// long as the gap of first order is at most this many times what is asked.
constexpr double kDriftFactor = 3, kMostLag = 500, kLeastUnfollowable = 5e6;

// A repair is out of reach beyond this much work, and this many passes.
constexpr double kLeastTooLarge = 2e8;
constexpr double kPassesTooLarge = 50;

// A norm on x can take a small remainder, so a rough solve may do where a factor costs more than
// this many passes.
constexpr double kDearFactor = 40, kLeastRoughPass = 1e5;
constexpr KrylovEffort kRough{40, 3e-3};

enum class Scope { uncovered, unpinned };
enum class Solver { rough, sampled, any, dense };

bool is_like_a_norm(const Operator& op) {
  return has_full_domain(op) && op.as<Conjugable>() && !op.traits().has_gradient;
}

// Before they cancel in G' y. A gradient on x itself has cancelled already.
double size_of_duals(const Evaluation& at, double curvature) {
  double size = 0, least_share = 1;
  for (Index i = 0; i < length(at.terms); ++i) {
    const Operator& op = *at.problem.terms[i].op;
    const double given = dual_norm(at.terms[i].y, at.scales.rows(i));
    const Scratch y(length(at.terms[i].y));
    copy(at.terms[i].y, y);
    // A dual far outside its domain is no measure of anything.
    if (op.as<Conjugable>() && has_full_domain(op)) op.as<Conjugable>()->to_dual_domain(y);
    const double own = dual_norm(y, at.scales.rows(i));
    if (given > 0) least_share = std::min(least_share, own / given);
    size = std::max(size, own);
    if (matrix_of(op))
      size = std::max(size,
                      kShareOfCurvature * std::sqrt(curvature * curvature_size(op, at.terms[i].a)));
    if (op.traits().opaque) size = std::max(size, kShareOfCurvature * curvature * at.x_size);
  }
  return std::max(size, least_share * at.y_size);
}

// A gap that lags still shows that no weak direction hides much.
bool is_nearly_proven(const RepairBrief& brief, const Repair& repair) {
  return !brief.earlier.empty() &&
         std::min(brief.gap, repair.gap.amount) <= kMostLag * brief.enough;
}

double estimate_by_drift(const Evaluation& at, In earlier) {
  const Scratch drift(length(earlier));
  copy(earlier, drift);
  add_scaled(-1, at.point.x, drift);
  return at.known + kDriftFactor * at.slope * primal_norm(drift, at.scales.scaling.metric);
}

class Repairer {
 public:
  Repairer(const Evaluation& at, const RepairBrief& brief, Repair& result,
           Solver solver = Solver::any)
      : at_(at),
        problem_(at.problem),
        brief_(brief),
        result_(result),
        metric_(at.scales.scaling.metric),
        y_size_(size_of_duals(at, brief.curvature)),
        omega_(square(y_size_) / brief.size),
        changes_(at.terms.size()),
        v_(at.v.begin(), at.v.end()),
        move_(problem_.n),
        solver_(solver) {
    if (!(omega_ > 0 && omega_ < kInf)) omega_ = at.point.penalty * metric_.min();
    for (Index i = 0; i < length(changes_); ++i) changes_[i].y = at.point.y[i];
  }

  // For duals that the method has balanced already.
  void estimate_as_given() {
    to_dual_domain(Weighting::sharp);
    sum_duals();
    const double remainder = dual_norm(v_, metric_);
    const double typical = at_.x_size / std::sqrt(static_cast<double>(problem_.n));
    const auto charge = [=, v = In(v_), x = In(at_.point.x)](Index j, double d) {
      return std::abs(v[j]) * greater(std::abs(x[j]), typical * std::sqrt(d));
    };
    if (remainder <= kFactorRemainder * y_size_)
      result_.estimate = estimate() + kReach * sum(problem_.n, charge, metric_);
  }

  bool wants_dense() const { return solver_ == Solver::dense; }

  // True if the duals ended inside their domains, so that no other attempt could do much better.
  bool attempt(Scope scope, Weighting weighting) {
    for (int round = 0; round < kMostRounds && result_.work < 2 * brief_.effort; ++round) {
      if (!balance(scope, weighting)) return false;
      prove();
      if (result_.gap.amount <= brief_.enough) return true;
      const Excess excess = to_dual_domain(weighting);
      const double remainder = ratio(dual_norm(v_, metric_), y_size_);
      if (scope == Scope::uncovered || !(remainder <= kNegligible)) {
        if (scope == Scope::uncovered && excess == Excess::of_constraints) continue;
        return false;
      }
      if (excess == Excess::none) sum_duals();  // what little was lost is charged too
      if (solver_ != Solver::sampled &&
          (excess == Excess::none || (excess == Excess::of_norms && result_.too_large)))
        result_.estimate = std::min(result_.estimate, estimate() + kReach * times_x(v_));
      if (excess == Excess::none || (excess == Excess::of_norms && weighting == Weighting::even))
        return true;
    }
    return false;
  }

 private:
  double times_x(In v) const {
    return sum(problem_.n, [=, x = In(at_.point.x)](Index j) { return std::abs(v[j] * x[j]); });
  }

  enum class Excess { none, of_norms, of_constraints };

  struct Change {
    Vec y, shift;       // the dual, and G times the moves so far
    Indices exhausted;  // rows whose dual has reached the edge of its domain
    double excess = 0;  // the share of the dual that was last found outside its domain
  };

  // The coordinates that no term on x can take care of, and for the others the term that does.
  Indices choose_columns(Scope scope, std::vector<SystemBlock>& blocks, Weighting weighting) {
    owners_.assign(problem_.n, {-1, 0});
    for (Index i = 0; i < length(blocks); ++i) {
      const Term& term = problem_.terms[i];
      const Curvature& W = blocks[i].W;
      if (!is_direct(term) || !term.op->as<Conjugable>() || term.op->traits().linear) continue;
      const Indices* at = selection_of(term.map);
      const bool pins =
          !term.op->traits().has_gradient && !blocks[i].product && weighting == Weighting::sharp;
      Vec held(blocks[i].rows);
      for (Index k = 0; k < length(held); ++k) {
        held[k] = scope == Scope::uncovered
                      ? at_.scales.two_sided(i)[k]
                      : pins && W.diagonal[k] * at_.scales.rows(i)[k] > kPinning * omega_;
      }
      for (Index p = 0; scope == Scope::unpinned && p < length(W.downdates.value); ++p)
        held[W.downdates.column[p]] *= W.downdates.value[p] == 0;
      for (Index k = 0; k < length(held); ++k) {
        if (held[k] > 0) owners_[at ? (*at)[k] : k] = {i, k};
      }
    }
    Indices free;
    for (Index j = 0; j < problem_.n; ++j) {
      if (owners_[j].first < 0) free.push_back(j);
    }
    return free;
  }

  bool balance(Scope scope, Weighting weighting) {
    std::vector<SystemBlock> blocks;
    for (Index i = 0; i < length(changes_); ++i) {
      const Term& term = problem_.terms[i];
      // What such a term can take, the gap gives to it afterwards.
      if (scope == Scope::uncovered && is_direct(term) && is_like_a_norm(*term.op)) {
        blocks.emplace_back(term, problem_.n).idle = true;
        continue;
      }
      SystemBlock& block = blocks.emplace_back(correction_block(at_, i, weighting, omega_));
      for (const Index row : changes_[i].exhausted) block.W.diagonal[row] = 0;
      if (solver_ == Solver::sampled) sample_weights(at_, i, brief_.enough, block);
    }
    Indices free = choose_columns(scope, blocks, weighting);
    if (scope == Scope::uncovered && (free.empty() || length(free) == problem_.n)) return false;
    const bool ill_conditioned =
        weighting == Weighting::sharp && std::ranges::any_of(problem_.terms, [](const Term& term) {
          return !is_direct(term) && !term.op->traits().has_gradient && is_second_order(*term.op);
        });
    const Columns columns(problem_.n, std::move(free));
    NormalSystem system(std::move(blocks), columns);
    if (!is_summed_) sum_duals();
    const bool solved =
        columns.count == 0 || solve(system, columns, ill_conditioned && scope == Scope::unpinned);
    result_.work += system.take_work() + problem_.cost();
    if (!solved) return false;
    for (Index j = 0; scope == Scope::unpinned && j < problem_.n; ++j) {
      if (const auto [i, k] = owners_[j]; i >= 0) changes_[i].y[k] -= std::exchange(v_[j], 0);
    }
    return all_finite(v_);
  }

  // A small effort must not make an estimate pass, so this goes by a price of the problem's own.
  bool is_too_large(NormalSystem& system, const Columns& columns, double share) const {
    const double most = std::max(kLeastTooLarge, kPassesTooLarge * problem_.cost());
    return most < static_cast<double>(kIllConditionedSteps * columns.count) * problem_.cost() &&
           (most <= brief_.effort || system.plan(share * most, kSetupShare) == kInf);
  }

  bool solve(NormalSystem& system, const Columns& columns, bool ill_conditioned) {
    const Scratch shift(problem_.n), d(problem_.n), kept(columns.count);
    const bool rough = solver_ == Solver::rough && columns.count > kRough.steps;
    if (rough && !result_.too_large &&
        (ill_conditioned ||
         NormalSystem::least_cost(system.blocks, columns) < kDearFactor * problem_.cost()))
      return false;
    const bool nearly = is_nearly_proven(brief_, result_);
    const double share = ill_conditioned && nearly ? kLateShare : 1, worth = share * brief_.effort;
    const bool factored = !rough && system.plan(worth, kSetupShare, wants_dense()) < kInf;
    const auto steps = std::max(
        kFewestKrylovSteps,
        static_cast<Index>(std::min(brief_.effort / problem_.cost(),
                                    kStepsPerUnknown * static_cast<double>(columns.count))));
    if (!factored && !rough && steps < kIllConditionedSteps * columns.count &&
        (ill_conditioned || nearly)) {
      result_.too_large = is_too_large(system, columns, share);
      return false;
    }
    const double needed = clip(kSettled * y_size_ / at_.slope, kEps, 1e-3);
    // Two rounds follow. A large problem shares the way between them.
    const double reduction = brief_.earlier.empty() ? needed : std::sqrt(kSpareReduction * needed);
    if (!factored)
      system.plan_iterative(rough ? kRough : KrylovEffort{steps / 2, reduction},
                            problem_.all(&Traits::potential));
    const double regularisation =
        system.kind() == NormalSystem::Kind::sparse ? kSparseShift * omega_ : 0;
    for (Index j = 0; j < problem_.n; ++j) shift[j] = regularisation / metric_[j];
    if (!system.factor(shift)) return false;
    double before = kInf;
    for (int round = 0; round < (factored ? kMostBalancings : rough ? 1 : 2); ++round) {
      system.balance(v_, d);
      add_scaled(1, d, move_);
      for (Index i = 0; i < length(changes_); ++i) {
        const SystemBlock& block = system.blocks[i];
        if (block.idle) continue;
        add_scaled(1, block.dual_step, changes_[i].y);
        changes_[i].shift.resize(block.rows);
        add_scaled(1, block.G_dx, changes_[i].shift);
      }
      sum_duals();
      columns.gather(v_, kept);
      columns.spread(kept, d);
      const double left = dual_norm(d, metric_);
      if (!(left > kSettled * y_size_ && left < before / 10)) break;
      before = left;
    }
    if (system.kind() == NormalSystem::Kind::sparse &&
        dual_norm(d, metric_) > 1e3 * kSettled * y_size_)
      solver_ = Solver::dense;
    return true;
  }

  void sum_duals() {
    fill(v_, 0);
    for (Index i = 0; i < length(changes_); ++i)
      add_adjoint(problem_.terms[i].map, changes_[i].y, v_);
    is_summed_ = true;
  }

  // The tangent of a matrix term now touches at p + shift.
  Duals::PerTerm tangent(Index i) const {
    const Evaluation::PerTerm& here = at_.terms[i];
    const In y = changes_[i].y;
    if (!matrix_of(*problem_.terms[i].op)) return {y, kInf, 0};
    const Scratch apart(length(y)), curved(length(y));
    copy(at_.point.p[i], apart);
    add_scaled(-1, here.a, apart);
    add_scaled(1, changes_[i].shift, apart.first(changes_[i].shift.size()));
    apply_curvature_bound(*problem_.terms[i].op, apart, curved);
    const double above = std::abs(dot(apart, curved)) / 2;
    return {y, above, here.value - above + dot(y, apart)};
  }

  void prove() {
    const ScratchOf<Duals::PerTerm> terms(length(changes_));
    for (Index i = 0; i < length(terms); ++i) terms[i] = tangent(i);
    const Gap gap = duality_gap(at_, {terms, v_, true}, brief_.enough);
    if (!(gap.amount < result_.gap.amount)) return;
    result_.gap = gap, result_.move = move_;
    for (Index i = 0; brief_.repaired && i < length(changes_); ++i)
      (*brief_.repaired)[i] = changes_[i].y;
  }

  Excess to_dual_domain(Weighting weighting) {
    Excess worst = Excess::none;
    is_summed_ = false;
    for (Index i = 0; i < length(changes_); ++i) {
      const Operator& op = *problem_.terms[i].op;
      Change& change = changes_[i];
      change.excess = 0;
      if (!op.as<Conjugable>()) continue;
      const Scratch given(length(change.y));
      copy(change.y, given);
      op.as<Conjugable>()->to_dual_domain(change.y);
      if (!was_outside(op, given, change.y)) continue;
      const bool norm_like = has_full_domain(op);
      for (Index j = 0; op.traits().separable && !(norm_like && weighting == Weighting::even) &&
                        j < length(given);
           ++j) {
        if (std::abs(given[j] - change.y[j]) > 4 * kEps * std::abs(given[j]))
          change.exhausted.push_back(j);
      }
      add_scaled(-1, change.y, given);
      const Param& rows = at_.scales.rows(i);
      const double lost = dual_norm(given, rows);
      change.excess = lost / dual_norm(change.y, rows);
      if (lost <= kNegligible * y_size_) {
        change.excess = 0;
      } else {
        worst = std::max(worst, norm_like ? Excess::of_norms : Excess::of_constraints);
      }
    }
    return worst;
  }

  double estimate() const {
    double total = 0;
    for (Index i = 0; i < length(changes_); ++i) total += estimate_for(i);
    return std::isnan(total) ? kInf : std::abs(total);
  }

  double estimate_for(Index i) const {
    const Operator& op = *problem_.terms[i].op;
    const Evaluation::PerTerm& here = at_.terms[i];
    const Change& change = changes_[i];
    if (matrix_of(op)) return tangent(i).above_tangent;
    const Scratch moved(length(here.y));
    copy(change.y, moved);
    add_scaled(-1, here.y, moved);
    const Param& rows = at_.scales.rows(i);
    if (!op.as<Conjugable>()) {  // the Newton decrement, or for a monotone operator its like
      if (change.shift.empty()) return here.known;
      return here.known + price_of_misfit(i, moved) +
             (op.traits().potential ? std::abs(dot(moved, change.shift))
                                    : dual_norm(moved, rows) * primal_norm(change.shift, rows));
    }
    const double gap = here.value - op.as<Conjugable>()->minorant(change.y, here.a) +
                       change.excess * std::max(std::abs(here.value), brief_.size);
    if (op.traits().has_gradient || !has_full_domain(op) || brief_.earlier.empty() ||
        gap > kMostLag * brief_.enough)
      return gap;
    const Scratch drift(length(here.a));
    apply_map(problem_.terms[i].map, brief_.earlier, drift);
    add_scaled(-1, here.a, drift);
    const double pushed = dual_norm(moved, rows) + change.excess * dual_norm(change.y, rows);
    return std::min(gap, here.known + kDriftFactor * pushed * primal_norm(drift, rows) +
                             square(ratio(pushed, dual_norm(here.y, rows))) * std::abs(here.value));
  }

  // Nothing is known of where a user's duals may go. So the operator itself is asked whether they
  // have moved as its derivative said.
  double price_of_misfit(Index i, In moved) const {
    const Operator& op = *problem_.terms[i].op;
    const In y = changes_[i].y;
    const Param& rows = at_.scales.rows(i);
    const Scratch t(length(y)), miss(length(y));
    copy(at_.point.p[i], t);
    add_scaled(1, changes_[i].shift, t);
    double rounding = kNegligible * y_size_;
    if (op.traits().has_gradient) {
      op.gradient(t, miss);
      add_scaled(-1, y, miss);
    } else {
      const double rho = rows.middle() / omega_;
      const Scratch p(length(y));
      add_scaled(rho, y, t);
      op.prox(t, {rho}, p);
      for (Index j = 0; j < length(y); ++j) miss[j] = (t[j] - p[j]) / rho - y[j];
      rounding += 8 * kEps * dual_norm(t, rows) / rho;
    }
    const double misfit = greater(dual_norm(miss, rows) - rounding, 0);
    return misfit <= kFaithful * dual_norm(moved, rows) ? ratio(misfit, y_size_) * brief_.size
                                                        : kInf;
  }

  const Evaluation& at_;
  const Problem& problem_;
  const RepairBrief& brief_;
  Repair& result_;
  const Param& metric_;
  double y_size_, omega_;
  std::vector<Change> changes_;
  std::vector<std::pair<Index, Index>> owners_;  // a term and its row
  Vec v_, move_;
  bool is_summed_ = true;  // v is the sum of the duals as they stand
  Solver solver_;
};

}  // namespace

Repair repair_duals(const Evaluation& at, const RepairBrief& brief) {
  // A large spectral term has no system that follows its active set.
  const bool unfollowable =
      at.problem.cost() > kLeastUnfollowable && !at.problem.all(is_second_order);
  Repair result{.too_large = brief.too_large || unfollowable};
  if (result.too_large && is_nearly_proven(brief, result))
    result.estimate = estimate_by_drift(at, brief.earlier);
  if (at.point.is_balanced && !at.problem.any(&Traits::opaque))
    Repairer(at, brief, result).estimate_as_given();
  if (brief.effort == 0 || result.estimate <= std::max(2 * brief.enough, brief.hopeful))
    return result;
  result.too_large = false;
  if (!at.problem.any(&Traits::opaque))
    Repairer(at, brief, result).attempt(Scope::uncovered, Weighting::sharp);
  const auto takes_any_remainder = [](const Term& term) {
    return !term.map && has_full_domain(*term.op) && term.op->as<Conjugable>() &&
           !term.op->traits().linear;
  };
  const bool covered = at.problem.cost() > kLeastRoughPass &&
                       std::ranges::any_of(at.problem.terms, takes_any_remainder);
  if (result.gap.amount > brief.enough && covered && at.problem.all(is_second_order))
    Repairer(at, brief, result, Solver::rough).attempt(Scope::unpinned, Weighting::sharp);
  const auto can_be_sampled = [&](const Term& term) {
    return can_sample_weights(term, at.problem.n);
  };
  if (result.gap.amount > brief.enough && std::ranges::any_of(at.problem.terms, can_be_sampled))
    Repairer(at, brief, result, Solver::sampled).attempt(Scope::unpinned, Weighting::sharp);
  bool tried_even = false;
  const auto repair_roughly = [&](Weighting weighting) {
    if (!covered || is_nearly_proven(brief, result) || result.gap.amount <= brief.enough ||
        (weighting == Weighting::even && std::exchange(tried_even, true)))
      return;
    Repairer rough(at, brief, result, Solver::rough);
    rough.attempt(Scope::unpinned, weighting);
    rough.attempt(Scope::uncovered, Weighting::sharp);
  };
  // A bound that is nearly enough holds down what a large problem will pay for a factor.
  if (!brief.earlier.empty()) repair_roughly(Weighting::even);
  for (const Weighting weighting : {Weighting::sharp, Weighting::even}) {
    if (result.gap.amount <= brief.enough) break;
    if (result.too_large) repair_roughly(weighting);
    if (result.too_large && is_nearly_proven(brief, result)) {
      result.estimate = estimate_by_drift(at, brief.earlier);
      break;
    }
    if (result.too_large && covered && result.gap.amount < brief.size / 2) break;
    Repairer repairer(at, brief, result);
    if (repairer.attempt(Scope::unpinned, weighting)) break;
    // A sparse factor that left a remainder has met directions too weak for it.
    if (repairer.wants_dense() &&
        Repairer(at, brief, result, Solver::dense).attempt(Scope::unpinned, weighting))
      break;
  }
  return result;
}

}  // namespace psplit
