#include "methods/projective/projective.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

// A vector of its own for each block is worth its memory only from this cost per entry.
constexpr double kPullbackCost = 8;

}  // namespace

Projective::Projective(const Problem& problem, const Start& start, Context& context)
    : context_(context),
      blocks_(make_blocks(problem, context)),
      z_(length(start.state.z) == problem.n ? start.state.z : start.x),
      gamma_(given_or(context.settings.gamma, 1)),
      relaxation_(given_or(context.settings.relaxation, 1)),
      selection_(context.settings, length(blocks_) - 1),
      problem_(problem),
      shares_(blocks_.size()),
      v_(problem.n) {
  z_.resize(problem.n);
  for (const Block& block : blocks_)
    buffers_.emplace_back(&block == &blocks_.back() ? 0 : block.size);
  load_duals(blocks_, start);
  sum_adjoints(blocks_, &Block::w, blocks_.back().w);
  scale(-1, blocks_.back().w);
}

void Projective::ready(Indices followers) {
  Indices leaders, leading;
  Vec step_costs, map_costs;
  for (Index i = 0; i < length(blocks_); ++i) {
    if (!std::ranges::binary_search(followers, i)) leaders.push_back(i);
    if (i + 1 < length(blocks_)) leading.push_back(i);
    map_costs.push_back(cost(blocks_[i].G) + 3 * static_cast<double>(blocks_[i].size));
    step_costs.push_back(blocks_[i].cost() + cost(blocks_[i].G));
    cost_ += step_costs.back() + 3 * map_costs.back();
  }
  const bool python = problem_.calls_python();
  leaders_ = {std::move(leaders), step_costs, python};
  followers_ = {follower_list_ = std::move(followers), step_costs, python};
  const bool thin = cost_ < kPullbackCost * static_cast<double>(length(blocks_)) *
                                static_cast<double>(problem_.n);
  mapped_ = {std::move(leading), map_costs, python || thin};
  for (Index i = 0; mapped_.parallel() && i + 1 < length(blocks_); ++i) {
    pullbacks_.emplace_back(blocks_[i].G ? problem_.n : 0);
  }
}

// Algorithm 1, lines 3 to 9.
Progress Projective::step(double) {
  if (std::exchange(has_points_, true) && !selection_.takes_all()) select_blocks();
  leaders_.run([&](Index i) { advance_block(i); });
  follow_leaders();
  followers_.run([&](Index i) { advance_block(i); });
  return project();
}

// The others keep their points. The cut is valid whatever these are, and one that is too stale to
// separate moves nothing.
void Projective::select_blocks() {
  mapped_.run([&](Index i) { measure_block(i); });
  const Scratch phi(length(blocks_) - 1);
  for (Index i = 0; i < length(phi); ++i) phi[i] = shares_[i].phi;
  for (const Index i : selection_.choose(phi)) shares_[i].rests = false;
  for (Index i = 0; i < length(phi); ++i) context_.work -= shares_[i].rests ? blocks_[i].cost() : 0;
}

// Algorithm 3.
Progress Projective::project() {
  find_gaps();
  const double v = gather_v();
  const Share total = this->total();
  const double pi = total.u + v / gamma_;
  if (pi == 0) {
    take_solution();
  } else {
    move(relaxation_ * std::max(total.phi, 0.0) / pi);
  }

  context_.work += cost_;
  const double y_size =
      std::max(total.y_size, total.x_size * square(blocks_.back().alpha / blocks_.back().rho));
  return {.primal = std::sqrt(ratio(total.u, total.x_size + total.u)),
          .dual = std::sqrt(ratio(v, y_size + v)),
          .exact = pi == 0};
}

Projective::Share Projective::total() const {
  Share total;
  for (const Share& share : shares_) {
    total = {total.phi + share.phi, total.u + share.u, std::max(total.x_size, share.x_size),
             std::max(total.y_size, share.y_size)};
  }
  return total;
}

void Projective::measure_block(Index i) {
  const auto [phi, x_size, y_size] = measure_separation(blocks_[i], image_of_z(i));
  shares_[i] = {phi, 0, x_size, y_size, true};
}

void Projective::advance_block(Index i) {
  if (shares_[i].rests) return;
  const auto [phi, x_size, y_size] = rules_[i]->advance(blocks_[i], image_of_z(i));
  shares_[i] = {phi, 0, x_size, y_size};
}

// As in Section 6, a block with no step of its own takes the one that backtracking just found.
void Projective::follow_leaders() {
  if (follower_list_.empty()) return;
  double total = 0, count = 0;
  for (const Block& block : blocks_) {
    if (!block.spec.backtrack || block.smooth.empty()) continue;
    total += block.rho;
    ++count;
  }
  for (const Index i : follower_list_) blocks_[i].rho = total / count;
}

// u_i = x_i - G_i x_n.
void Projective::find_gaps() {
  mapped_.run([&](Index i) {
    const Block& block = blocks_[i];
    const Out u = buffers_[i];
    const In Gx = image(block.G, blocks_.back().x, u);
    const auto term = [=, x = In(block.x)](Index j, double inverse) {
      return square(u[j] = x[j] - Gx[j]) * inverse;
    };
    shares_[i].u = sum(block.size, term, block.inverse);
  });
}

// v = sum G_i' y_i + y_n. Returns its squared norm.
double Projective::gather_v() {
  pull_back(&Block::y, v_);
  const Block& last = blocks_.back();
  const auto term = [v = Out(v_), y = In(last.y)](Index j, double d) {
    return square(v[j] += y[j]) * d;
  };
  return sum(last.size, term, last.metric);
}

void Projective::move(double tau) {
  mapped_.run([&](Index i) {
    const auto body = [=, w = Out(blocks_[i].w), u = In(buffers_[i])](Index j, double inverse) {
      w[j] -= tau * u[j] * inverse;
    };
    each(blocks_[i].size, body, blocks_[i].inverse);
  });
  Block& last = blocks_.back();
  pull_back(&Block::w, last.w);
  const auto body = [z = Out(z_), v = In(v_), w = Out(last.w), step = tau / gamma_](Index j,
                                                                                    double d) {
    z[j] -= step * d * v[j];
    w[j] = -w[j];
  };
  each(last.size, body, last.metric);
}

void Projective::take_solution() {
  copy(blocks_.back().x, z_);
  for (Block& block : blocks_) copy(block.y, block.w);
}

// Both branches add in block order, so they give the same bits.
void Projective::pull_back(Vec Block::* member, Out total) {
  if (!mapped_.parallel()) return sum_adjoints(blocks_, member, total);
  mapped_.run([&](Index i) { adjoint_image(blocks_[i].G, blocks_[i].*member, pullbacks_[i]); });
  for (Index i = 0; i + 1 < length(blocks_); ++i) {
    const In part = blocks_[i].G ? pullbacks_[i] : blocks_[i].*member;
    i == 0 ? copy(part, total) : add_scaled(1, part, total);
  }
}

void Projective::current(Out x) { copy(blocks_.back().x, x); }

void Projective::report(Point& point) {
  current(point.x);
  point.penalty = 1 / (blocks_.back().rho * blocks_.back().metric.max());
  for (const Block& block : blocks_) block.report(point);
}

void Projective::save(State& state) const {
  state.z = z_;
  state.gamma = gamma_;
  for (const Block& block : blocks_) {
    if (&block != &blocks_.back()) state.w.push_back(block.w);
    state.x.push_back(block.x);
    state.steps.push_back(block.rho);
  }
}

double Projective::steps(Out rho) const {
  for (Index i = 0; i < length(blocks_); ++i) rho[i] = blocks_[i].rho_used;
  return gamma_;
}

}  // namespace psplit
